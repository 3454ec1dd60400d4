"""Two patients' printouts of one bed can be told apart."""

from dataclasses import replace

from streamcoder import read
from streamcoder.views.holter.report import Report
from tests.views.helpers import studied


def test_a_report_names_its_stay():
    block = read("sim:?seconds=12")
    with studied(replace(block, signal=replace(block.signal, stay="5db6da25cd26"))) as study:
        report = Report(study)
        assert report.summary["stay"] == "5db6da25cd26"
        assert "Stay 5db6da25cd26." in report.html()
