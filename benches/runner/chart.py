"""A bar chart of CPU per request, as SVG."""

from html import escape

WIDTH, BARS_LEFT, BARS_WIDTH = 760, 210, 490
TOP, BAR, GAP = 64, 15, 14
# From the Okabe-Ito palette, which readers with any colour vision can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#999999"]


def _text(x, y, text, attributes=""):
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(text)}</text>'


def _box(x, y, width, colour):
    return f'<rect x="{x}" y="{y}" width="{width:.1f}" height="{BAR - 2}" fill="{colour}"/>'


def draw(groups):
    """`groups` maps a scenario to the microseconds of each of its servers."""
    title = "Server CPU per request, in µs (less is better)"
    servers = dict.fromkeys(server for bars in groups.values() for server in bars)
    colours = dict(zip(servers, COLOURS))
    scale = BARS_WIDTH / max(cpu for bars in groups.values() for cpu in bars.values())

    parts = [_text(16, 24, title, 'font-size="15" font-weight="bold"')]
    for number, (server, colour) in enumerate(colours.items()):
        x = 16 + 170 * number
        parts += [_box(x, 36, BAR - 2, colour), _text(x + BAR + 3, 47, server)]

    y = TOP
    for scenario, bars in groups.items():
        parts.append(_text(BARS_LEFT - 10, y + len(bars) * BAR / 2 + 3, scenario, 'text-anchor="end"'))
        for server, cpu in bars.items():
            parts.append(_box(BARS_LEFT, y, cpu * scale, colours[server]))
            parts.append(_text(BARS_LEFT + cpu * scale + 5, y + BAR - 4, f"{cpu:.1f}"))
            y += BAR
        y += GAP

    size = f'width="{WIDTH}" height="{y}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {WIDTH} {y}" role="img"',
            ' font-family="sans-serif" font-size="12" fill="#222">',
            f'<title>{title}</title>\n<rect {size} fill="#fff"/>',
            *parts,
            "</svg>\n",
        ]
    )
