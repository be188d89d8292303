from docs.gallery import make
from ibmsim.scenario.files import bundled


def test_the_page_follows_the_bundled_scenarios():
    written = (make.HERE.parent / "gallery.md").read_text(encoding="utf-8")
    assert written == make.page(), "run: python docs/gallery/make.py --page"


def test_each_bundled_scenario_has_one_small_figure():
    sizes = {path.stem: path.stat().st_size for path in make.HERE.glob("*.png")}
    assert sizes.keys() == bundled().keys(), "run: python docs/gallery/make.py NAME"
    assert max(sizes.values()) < make.LARGEST
