"""The service: configuration, supervision, metrics and alerts. It knows no wire or file layout.

Each stream has a supervisor, whose thread reads the source and feeds the pipeline. The pipeline offers each
message to two queues, the journal's and the monitor's. A pool that all streams share works off the former,
and the thread of the stream's team (teams.py) the latter. Each takes one item of a queue at a time, so what
lies behind a queue has one writer and needs no lock. Whatever else concerns a stream's monitor, such as a
tick, new thresholds or a failed source, goes through the same queue.
A stream that is coded elsewhere has a link in place of the supervisor, and is the same from there on.

    thread        does                                        and alone writes
    main          starts all, waits for a signal, stops all
    stream NAME   opens and reads one source                  the supervisor's phase, failures and parts
    encoder       codes segments                              the pipeline's position and totals
    journal       appends messages                            the journal's files
    monitor       decodes, and watches or has a helper watch  the watcher, the record and the findings' counts
    chores        ticks                                       the counts of stalls and absences
                  upkeep: syncs, expiry, disk space           the journals' limits, the forecast
    changes       reloads, admits streams from links, and     the configuration, the list of streams
                  begins and deletes stays
    gateways      takes messages from gateways                their connections, and their pipelines' position
    feed, broker  take them from one feed                     the same
    uplink        sends to a hub or a broker                  the spools
    publisher     talks to subscribers                        the sockets and the roster
    backlog       reads old messages and findings for them
    findings      commits and syncs the database              the database's file
    alerts        posts to the webhook
    http, answer  serve the page, /metrics and /health

Every field may be read from any thread. One guard runs the loops among these, so that an unexpected exception
is logged and shown in /health, and ends none of them.
"""
