import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import pytest

from gltgjax.report.page import fragment, page
from tests.report import results


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.words = set(), [], []
        self.feed(text)
        self.headings = re.findall("<h2>(.*)</h2>", text)
        self.images = [ElementTree.fromstring(base64.b64decode(a.split(",")[1])) for a in self.addresses]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


@pytest.mark.parametrize(
    ("kind", "headings", "images"),
    [
        (results.coast, ["Trajectory", "Dispersion at the end", "Eclipses"], 2),
        (results.guided, ["Burns", "Goals", "Trajectory", "Guidance"], 2),
        (results.launch, ["Trajectory", "B-plane", "Error sources"], 2),
        (results.failure, ["Goals"], 0),
    ],
)
def test_a_report_has_what_its_scenario_has(kind, headings, images):
    parsed = Parsed(page(kind()))
    assert [heading for heading in parsed.headings if not heading.startswith("Inputs")] == headings
    assert len(parsed.images) == images


@pytest.mark.filterwarnings("error")
def test_it_is_one_file_in_which_a_name_stays_text_whatever_the_users_settings():
    name = r"<script>$\x{$ 火 &amp;"
    with matplotlib.rc_context({"text.usetex": True}):
        before = matplotlib.rcParams.copy()
        text = page(results.flyby(name))
        assert dict.items(matplotlib.rcParams) == dict.items(before)
    parsed = Parsed(text)
    assert text.isascii()
    assert not {"script", "link"} & parsed.tags
    assert len(parsed.images) == 5
    assert all(address.startswith("data:image/svg+xml") for address in parsed.addresses)
    assert name in parsed.words
    assert name in list(parsed.images[0].itertext())
    assert text.index("10.100 m/s") < text.index("<h2>")


@pytest.mark.parametrize("kind", [results.flyby, results.coast, results.launch])
def test_statistics_without_a_value_still_give_a_report(kind):
    result = kind()
    for key in {"monte_carlo", "linear", "launch"} & result.summary.keys():
        result.summary[key] = results.without_numbers(result.summary[key])
    assert "n/a" in page(result)


def test_a_fragment_styles_nothing_but_itself():
    text = fragment(results.failure())
    selectors = re.findall(r"([^{}]+)\{", re.search("<style>(.*)</style>", text, re.DOTALL)[1])
    assert selectors
    assert all(each.strip().startswith(".gltgjax") for group in selectors for each in group.split(","))
    assert "The orbit is bound." in text
    assert "<body" not in text
