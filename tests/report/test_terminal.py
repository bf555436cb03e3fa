import io
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.report import command_summaries, formatting, terminal
from gltgjax.report.outline import ReportOutline
from gltgjax.results.nominal import GoalResult
from tests.report import results


def print_summary(summary):
    terminal.print_outline(results.outline_of(summary))


def words(result):
    return " ".join(results.as_text(result.summary).split())


@pytest.mark.parametrize(
    ("kind", "phrases"),
    [
        (
            results.flyby,
            [
                "Planned delta-v 3.147 m/s against 3.167 m/s in NASA",
                "Delta-v 99 10.100 m/s 95 % interval 9.900 to 10.700",
                "Propellant 10.50 kg",
                "Periapsis height 6,262.6 km",
                "Correction 1.000 2026-04-03 01:02:03 3.147 0.000 0.000 3.147",
                "After Trim sampled 2.10 × 1.10 30.0 1.50 2.5 % linear 2.00 × 1.00",
                "Total sampled 5.050 1.010 10.100 9.900 to 10.700 linear 4.850 0.970 9.700",
                "impact 3 0.30 %",
                "Trim 70.0 % 20.0 % 10.0 %",
                "Warning: Something",
                "4 × GPU",
            ],
        ),
        (results.coast, ["Position error 3.32 km", "Eclipses 2 the longest lasts 35.0 min", "total 4,300.0"]),
        (
            results.guided,
            [
                "Closed loop on target",
                "Open loop off by 2.00 in flight-path angle (deg)",
                "RLA (deg) -60.000000",
            ],
        ),
        (
            results.launch,
            ["Largest cause speed", "speed 3.00 m/s 179,901 59,621 -57,867 110.0 % azimuth 0.100 deg"],
        ),
        (results.failure, ["No solution bound orbit The orbit is bound.", "2,100.000 n/a n/a"]),
        (
            results.optimized,
            ["15.000 m/s from 20.000 m/s", "25.0 %", "better.toml", "15.00 5.00 5.00 to 40.00", "12.5"],
        ),
        (
            results.replayed,
            ["Sample 17 ok", "Trim flown 60.0 5.000", "commanded 5.100", "estimate 7,001.250"],
        ),
    ],
)
def test_a_summary_gives_its_figures_in_a_navigators_units(kind, phrases):
    text = words(kind())
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_an_optimisation_does_not_repeat_the_nominal_flight():
    assert "3.147" not in words(results.optimized())


@pytest.mark.parametrize("kind", results.KINDS)
def test_numbers_without_a_value_are_not_passed_off_as_numbers(kind):
    text = results.as_text(results.without_numbers(kind().summary))
    assert "n/a" in text
    assert "None" not in text and "nan" not in text.split()


def test_a_failed_replay_names_the_first_burn_that_was_not_made():
    result = results.replayed()
    sample = result.summary["replay"]
    sample["status"] = "not_converged"
    sample["maneuvers"].append(sample["maneuvers"][0] | {"name": "Last", "at_s": None})
    assert "not converged at or before Last" in words(result)


@pytest.mark.parametrize("phrase", ["Delta-v variance", "linear 4.850 0.970 9.700"])
def test_burns_have_no_linear_figures_where_linear_covariance_does_not_apply(phrase):
    result = results.flyby()
    assert phrase in words(result)
    result.summary["linear"]["applies"] = False
    assert phrase not in words(result) and "Total sampled 5.050" in words(result)


def test_a_percentile_that_failures_leave_open_says_so():
    result = results.flyby()
    result.summary["monte_carlo"]["dv99_interval_km_s"][1] = None
    assert "from 9.900, with no upper end" in words(result)
    result.summary["monte_carlo"]["dv99_km_s"] = None
    assert "Delta-v 99 no value too many samples failed" in words(result)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_it_prints_in_any_encoding_and_names_stay_text(encoding, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print_summary(results.flyby("[/red]:fire:\x1b[2J\x07火\nB").summary)
    text = sys.stdout.buffer.getvalue().decode(encoding)
    assert text.startswith("[/red]:fire:火 B\n" if encoding == "utf-8" else "[/red]:fire:\\u706b B\n")
    assert not {"\x1b", "\x07"} & set(text)
    assert ("1σ ellipse" if encoding == "utf-8" else "1 sigma ellipse") in text
    assert max(map(len, text.splitlines())) <= 100


def test_a_delta_is_spelt_out_in_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    terminal.print_outline(ReportOutline("Δv 99 with ΔDOR", [], {}))
    assert b"delta-v 99 with delta-DOR" in sys.stdout.buffer.getvalue()


def test_the_unit_of_a_check_is_readable_in_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    summary = {"converged": True, "devices": ["CPU"], "samples_per_s": 1, "version": "1", "jax_version": "1"}
    summary |= {"dv_difference_km_s": {"adaptive": 1e-9}, "allowed_km_s": 1e-8, "warnings": ["no driver"]}
    terminal.print_outline(command_summaries.check(summary))
    assert all(words in sys.stdout.buffer.getvalue() for words in (b"1.0000 um/s", b"no driver"))


@pytest.mark.parametrize(
    ("stated", "text"),
    [
        ({"wanted": 0}, "0.0"),
        ({"min": 0}, "at least 0.0"),
        ({"max": 0}, "at most 0.0"),
        ({"min": 0, "max": 2}, "0.0 to 2.0"),
        ({"wanted": None}, ""),
    ],
)
def test_a_goal_is_a_value_or_a_range(stated, text):
    assert (
        formatting.wanted(GoalResult(name="a", unit="km", achieved=0, **{"wanted": None} | stated), 1) == text
    )


def test_a_narrow_terminal_wraps_a_long_name_and_keeps_the_numbers(monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "COLUMNS": "80", "TERM": "dumb"}.items():
        monkeypatch.setenv(name, value)
    print_summary(results.flyby("A very long name " * 8).summary)
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    assert "9.900 to" in text
    assert "…" not in text


def test_a_printed_failure_leaves_its_message_to_the_caller(capsys):
    print_summary(results.failure().summary)
    assert "The orbit is bound" not in capsys.readouterr().out


def test_a_long_table_is_cut_and_says_so():
    result = results.coast()
    result.summary["eclipses"] *= 500
    assert "960 more rows" in words(result)


def test_a_date_is_rounded_and_a_leap_second_is_kept():
    assert formatting.date("2026-12-12T23:59:59.999") == "2026-12-13 00:00:00"
    assert formatting.date("2016-12-31T23:59:60.200") == "2016-12-31 23:59:60"


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_three_digits_read_back_to_half_a_percent(value):
    assert float(formatting.rounded(value).replace(",", "")) == pytest.approx(value, rel=0.005, abs=0)


@pytest.mark.parametrize("length", [30, 70, 150])
def test_no_word_is_broken_however_long(length, monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "COLUMNS": "80", "TERM": "dumb"}.items():
        monkeypatch.setenv(name, value)
    word = ("a-long/file_name" * 10)[:length]
    optimized, flyby = results.optimized(), results.flyby(word)
    optimized.summary["optimization"]["file"] = word
    flyby.summary["maneuvers"][0]["reference"]["source"] = f"the flight report of {word}"
    for result in (optimized, flyby):
        content = results.outline_of(result.summary)
        print_summary(result.summary)
        tables = [
            block for blocks in content.sections.values() for block in blocks if not isinstance(block, str)
        ]
        rows = [[content.title], content.warnings, *content.headlines, *(r for t in tables for r in t.rows)]
        whole = {word for row in rows for cell in row for word in cell.split()}
        assert whole <= set(capsys.readouterr().out.split())
