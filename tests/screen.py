"""Reading what the dashboard draws and plays."""

import base64
import io
import json

import numpy as np
from matplotlib.image import imread

from deployment import until

# Notes each buffer that is given to the sound card, and when it is to play.
LISTENING = """
window.played = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when) {
  played.push({ ahead: when - this.context.currentTime, buffer: this.buffer });
  return start.call(this, when);
};
"""
SERIES = ["x", "high", "low", "bound_high", "bound_low", "truth", "value"]


def plotted(page, card, least=1):
    """A card's series by name, once it has that many points."""
    chart = page.locator(f"[data-card={card}] .chart")
    until(lambda: chart.evaluate("e => e.plot.data[0].length") >= least)
    data = np.array(json.loads(chart.evaluate("e => JSON.stringify(e.plot.data)")), float)
    return dict(zip(SERIES if len(data) > 2 else ["x", "value"], data, strict=True))


def pixels(page, selector):
    """A canvas, as rows of red, green, blue and alpha."""
    text = page.locator(selector).evaluate("canvas => canvas.toDataURL()").partition(",")[2]
    return np.rint(255 * imread(io.BytesIO(base64.b64decode(text)))).astype(int)


def played(page, seconds, meanwhile=lambda: True):
    """The next sound, at least that long, by channel; and the longest that any of it waited."""
    page.evaluate("played.length = 0")
    total = "played.reduce((sum, each) => sum + each.buffer.duration, 0)"
    until(lambda: meanwhile() and page.evaluate(total) >= seconds)
    buffers = page.evaluate("""() => played.splice(0).map(({ ahead, buffer }) => [
        ahead,
        Array.from({ length: buffer.numberOfChannels }, (_, n) => buffer.getChannelData(n).join()),
    ])""")
    parts = [[np.array(text.split(","), float) for text in each] for _, each in buffers]
    return np.hstack(parts), max(ahead for ahead, _ in buffers)


def drop(page, files):
    """Drop files, given as bytes by name, as a user's desktop does."""
    page.get_by_text("Drop a recording here").wait_for()
    transfer = page.evaluate_handle(
        """files => {
            const transfer = new DataTransfer();
            for (const [name, text] of Object.entries(files)) {
                const bytes = Uint8Array.from(atob(text), c => c.charCodeAt(0));
                transfer.items.add(new File([bytes], name));
            }
            return transfer;
        }""",
        {name: base64.b64encode(data).decode() for name, data in files.items()},
    )
    page.dispatch_event("body", "drop", {"dataTransfer": transfer})


def shown_session(page):
    """The REST path of the session on the screen."""
    page.locator(".heading").wait_for()
    return "/v1" + page.url.partition("#")[2]
