"""Reading what the dashboard draws and plays."""

import base64

import numpy as np

from deployment import until

# Notes each buffer that is given to the sound card, and when it is to play.
LISTENING = """
window.played = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when) {
  const { numberOfChannels: length, sampleRate } = this.buffer;
  const channels = Array.from({ length }, (_, n) => [...this.buffer.getChannelData(n)]);
  played.push({ frame: when * sampleRate, ahead: when - this.context.currentTime, channels });
  return start.call(this, when);
};
"""
SERIES = ["x", "high", "low", "bound_high", "bound_low", "truth", "value"]


def plotted(page, card, least=1):
    """A card's series by name, once it has that many points."""
    chart = page.locator(f"[data-card={card}] .chart")
    until(lambda: chart.evaluate("e => e.plot.data[0].length") >= least)
    data = np.array(chart.evaluate("e => e.plot.data"), float)
    return dict(zip(SERIES if len(data) > 2 else ["x", "value"], data, strict=True))


def pixels(page, selector):
    """A canvas, as rows of red, green, blue and alpha."""
    width, text = page.locator(selector).evaluate("""c => {
        const { data } = c.getContext("2d").getImageData(0, 0, c.width, c.height);
        return [c.width, btoa(Array.from(data, (byte) => String.fromCharCode(byte)).join(""))];
    }""")
    return np.frombuffer(base64.b64decode(text), np.uint8).reshape(-1, width, 4).astype(int)


def played(page, seconds):
    """The next buffers, once they hold that much sound."""
    page.evaluate("played.length = 0")
    total = "played.reduce((sum, each) => sum + each.channels[0].length, 0)"
    until(lambda: page.evaluate(total) >= seconds * 48_000)
    return page.evaluate("played.splice(0)")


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
