"""The events of one stream that are open, and the news of their raising and ending."""

from dataclasses import replace

from streamcoder.monitor.findings import Event, Evidence, Finding


class Ledger:
    """At most one event of a kind is open for a lead, or for the whole stream."""

    def __init__(self, stream: str, names: list[str]) -> None:
        self.stream = stream
        self.first = 0  # the stream's first sample
        self.seen = 0  # the last sample that has been seen
        self.open: dict[tuple[str, int | None], Event] = {}
        self.news: list[Finding] = []
        self._names = names
        self._ended: dict[tuple[str, int | None], int] = {}

    def get(self, kind: str, lead: int | None = None) -> Event | None:
        return self.open.get((kind, lead))

    def begin(self, kind: str, start: int, evidence: Evidence, lead: int | None = None) -> None:
        """Raise an event unless it is open. It never reaches back into the last one of its kind."""
        if (kind, lead) not in self.open:
            start = max(start, self._ended.get((kind, lead), self.first))
            name = None if lead is None else self._names[lead]
            event = Event(self.stream, kind, start, None, self.seen, name, evidence, lead)
            self.open[kind, lead] = event
            self.news.append(event)

    def end(self, kind: str, end: int, lead: int | None = None) -> None:
        """End an event if it is open."""
        if event := self.open.pop((kind, lead), None):
            self._ended[kind, lead] = end = max(end, event.start)
            self.news.append(replace(event, end=end))

    def end_all(self, end: int, but: str = "") -> None:
        for kind, lead in list(self.open):
            if kind != but:
                self.end(kind, end, lead)

    def take_news(self) -> list[Finding]:
        news, self.news = self.news, []
        return news
