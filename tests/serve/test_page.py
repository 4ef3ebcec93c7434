"""The live page, in a real browser."""

import json

from tests.engine.streams import counts, spec_of
from tests.serve.browser import chromium
from tests.serve.conftest import MARKUP
from tests.serve.serving import TOKEN, send, served
from tests.support.workers import WorkerThread


def test_it_unlocks_follows_new_rows_and_keeps_labels_as_text(kafka, tmp_path):
    spec, frame = spec_of(by="site", refine=False), counts(12, 6).astype({"g": str})
    frame.loc[frame["g"] == "0", ["g", "y"]] = MARKUP, 25
    with chromium(tmp_path) as tab:
        with WorkerThread(kafka, spec), served(kafka, token=TOKEN) as client:
            origin = str(client.base_url).rstrip("/")
            tab.call("Page.navigate", url=origin)
            tab.await_text("#status", "Locked")
            for token, said in ((TOKEN[::-1], "not the token"), (TOKEN, "No models yet")):
                tab.run(f"token.value = {json.dumps(token)}; document.querySelector('#login button').click()")
                tab.await_text("#status", said)

            send(kafka, spec, frame.assign(site="north"))
            tab.await_text(".facts", "72")
            assert (tab.text("#status"), tab.text("h1 small")) == ("Live", "site = north")
            tab.run("document.querySelector('#model details').open = true; scrollTo(0, 500)")
            send(kafka, spec, frame[:15].assign(site="north"))
            send(kafka, spec, frame.assign(site=MARKUP))
            tab.await_text(".facts", "87")
            assert tab.run("document.querySelector('#model details').open && scrollY > 300")

            tab.await_text("#choose-by", MARKUP)
            tab.run(f"values.value = {json.dumps(MARKUP)}; values.dispatchEvent(new Event('change'))")
            tab.await_text("h1 small", MARKUP)
            assert MARKUP in tab.text("#groups")
            assert tab.run("document.querySelectorAll('img, iframe, body script').length") == 0
            for width in (360, 1280):
                tab.resize(width)
                assert tab.run("document.documentElement.scrollWidth - document.documentElement.clientWidth") == 0
                assert tab.run("[...document.querySelectorAll('svg')].filter(each => each.clientWidth > 20).length") > 5
        tab.await_text("#status", "The server does not answer. Shown as of")
        assert MARKUP in tab.text("h1 small")

    addresses = [each["request"]["url"] for each in tab.heard("Network.requestWillBeSent")]
    assert len(addresses) > 5
    assert all(address.startswith((f"{origin}/", "data:")) and TOKEN not in address for address in addresses)
    assert not tab.heard("Runtime.exceptionThrown")
    assert not [each for each in tab.heard("Log.entryAdded") if each["entry"]["source"] == "security"]
