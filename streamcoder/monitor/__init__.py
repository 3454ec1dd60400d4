"""Local sparsity, beats and events from decoded blocks, and the ways to show them."""

from streamcoder.monitor.annotations import annotation_file
from streamcoder.monitor.findings import Beat, Event, Finding, Sparsity
from streamcoder.monitor.monitor import Monitor
from streamcoder.monitor.report import Report
from streamcoder.monitor.sparsity import explain
from streamcoder.monitor.table import Table
from streamcoder.monitor.tally import Tally
from streamcoder.monitor.text import describe
from streamcoder.monitor.thresholds import Thresholds

__all__ = [
    "Beat",
    "Event",
    "Finding",
    "Monitor",
    "Report",
    "Sparsity",
    "Table",
    "Tally",
    "Thresholds",
    "annotation_file",
    "describe",
    "explain",
]
