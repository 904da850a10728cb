"""The Markdown report."""

import re
from collections import Counter


def table(header, rows):
    """The first column is text; the others are aligned as figures."""
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, rule, *rows])


def _milliseconds(result, figure):
    return f"{result.median(figure) / 1000:.2f}"


def _cpu_range(result):
    cpu = [measured.cpu for measured in result.rounds]
    return f"{min(cpu):.1f} to {max(cpu):.1f}"


def _lost(result):
    if result.lost_share is None:
        return ""
    return f"{result.lost_share:.2%}" if result.lost_share else "0"


COLUMNS = {
    "server": lambda result: result.contender.name,
    "req/s": lambda result: f"{result.median('rate'):,.0f}",
    "p50, ms": lambda result: _milliseconds(result, "p50"),
    "p99, ms": lambda result: _milliseconds(result, "p99"),
    "CPU, µs": lambda result: f"{result.median('cpu'):.1f}",
    "CPU over the rounds": _cpu_range,
    "of which the store": lambda result: f"{result.median('store_cpu'):.1f}" if result.median("store_cpu") else "",
    "wake-ups": lambda result: f"{result.median('wakeups'):.2f}",
    "writes lost": _lost,
}


def load_table(results):
    """Leaves out the columns that apply to no server."""
    columns = {name: [cell(result) for result in results.values()] for name, cell in COLUMNS.items()}
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    return table(list(columns), zip(*columns.values()))


def redis_traffic(result):
    """What one request costs Redis, by column."""
    traffic = sum((measured.redis_traffic for measured in result.rounds), Counter())
    requests = sum(measured.answered for measured in result.rounds)
    sent, received = (f"{traffic.pop(name) / requests:,.0f}" for name in ("bytes in", "bytes out"))
    shares = [(name, calls / requests) for name, calls in traffic.most_common()]
    return {
        "server": result.contender.name,
        "commands, those inside scripts too": ", ".join(f"{n:.2f} {name}" for name, n in shares if n >= 0.005),
        "bytes to Redis": sent,
        "bytes from Redis": received,
        "Redis's CPU, µs": f"{result.median('store_cpu'):.1f}",
    }


def rows_table(rows):
    """Each row maps columns to cells. The columns of the widest row come first."""
    columns = list(dict.fromkeys(column for row in [max(rows, key=len), *rows] for column in row))
    return table(columns, ([row.get(column, "") for column in columns] for row in rows))


def redis_table(results):
    return rows_table([redis_traffic(result) for result in results.values()])


class Report:
    """Prints each section as it is measured, and collects the summaries, the targets and the chart's bars.

    A summary is a table of the README or of docs/performance.md, under the name that marks its place there.
    """

    def __init__(self):
        self.sections = []
        self.summaries = {}
        self.targets = []
        self.bars = {}

    def section(self, title, *blocks):
        self.sections.append("\n\n".join([f"## {title}", *blocks]) + "\n")
        print(self.sections[-1], flush=True)

    def summarise(self, name, row):
        self.summaries.setdefault(name, []).append(row)

    def comparison(self, name, title, results, target=None, is_headline=False):
        """Adds a row to a summary: each server's CPU, and the best peer's over ours."""
        cpu = {contender: result.median("cpu") for contender, result in results.items()}
        ours = next(contender for contender in results if contender.is_ours)
        peers = [contender for contender in results if contender.keeps_sessions and not contender.is_ours]
        row = {"work": title} | {f"{contender.library}, µs": f"{micros:.1f}" for contender, micros in cpu.items()}
        shown = [ours]
        if peers:
            shown.append(best := min(peers, key=cpu.get))
            row |= {"ratio": f"**{cpu[best] / cpu[ours]:.2f}**", "target": f"{target:g}" if target else ""}
            if is_headline:
                micros = {"CPU per request, µs": f"{cpu[ours]:.0f}", "the best peer's": f"{cpu[best]:.0f}"}
                self.summarise("headline", {"handler": title} | micros | {"theirs over ours": row["ratio"]})
            if target:
                self.at_least(f"{title}, CPU of {best.name} over ours", cpu[best] / cpu[ours], target)
        for column in "req/s", "p99, ms", "writes lost":
            if any(cells := [COLUMNS[column](results[contender]) for contender in shown]):
                row[column] = " / ".join(cells)
        self.summarise(name, row)

    def at_least(self, what, measured, target, unit="×"):
        self._target(what, measured, f"≥ {target:g}", unit, measured >= target)

    def at_most(self, what, measured, target, unit="×"):
        self._target(what, measured, f"≤ {target:g}", unit, measured <= target)

    def _target(self, what, measured, bound, unit, met):
        self.targets.append([what, f"{measured:.3f}{unit}", bound + unit, "met" if met else "**not met**"])

    def finish(self):
        for name, rows in self.summaries.items():
            self.section(f"Summary: {name}", rows_table(rows))
        if self.targets:
            self.section("Targets", table(["figure", "measured", "target", "result"], self.targets))
        return "\n".join(self.sections)

    def fill_in(self, page, method):
        """Returns the page with each marked block replaced by what this run has measured for it."""
        blocks = {"method": method} | {name: rows_table(rows) for name, rows in self.summaries.items()}

        def replace(found):
            return f"{found[1]}\n{blocks[found[2]]}\n{found[3]}" if found[2] in blocks else found[0]

        return re.sub(r"(<!-- benches/run: (\S+) -->\n).*?(\n<!-- end -->)", replace, page, flags=re.DOTALL)
