"""The Markdown report."""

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
    "of which Redis": lambda result: f"{result.median('redis_cpu'):.1f}" if result.median("redis_cpu") else "",
    "wake-ups": lambda result: f"{result.median('wakeups'):.2f}",
    "writes lost": _lost,
}


def load_table(results):
    """Leaves out the columns that apply to no server."""
    columns = {name: [cell(result) for result in results.values()] for name, cell in COLUMNS.items()}
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    return table(list(columns), zip(*columns.values()))


def redis_table(results):
    rows = []
    for contender, result in results.items():
        traffic = sum((measured.redis_traffic for measured in result.rounds), Counter())
        requests = sum(measured.answered for measured in result.rounds)
        sizes = [f"{traffic.pop(name) / requests:,.0f}" for name in ("bytes in", "bytes out")]
        shares = [(name, calls / requests) for name, calls in traffic.most_common()]
        commands = ", ".join(f"{share:.2f} {name}" for name, share in shares if share >= 0.005)
        rows.append([contender.name, commands, *sizes])
    return table(["per request", "commands, those inside scripts too", "bytes to Redis", "bytes from Redis"], rows)


class Report:
    """Prints each section as it is measured, and collects the targets and the chart's bars."""

    def __init__(self):
        self.sections = []
        self.targets = []
        self.bars = {}

    def section(self, title, *blocks):
        self.sections.append("\n\n".join([f"## {title}", *blocks]) + "\n")
        print(self.sections[-1], flush=True)

    def at_least(self, what, measured, target, unit="×"):
        self._target(what, measured, f"≥ {target:g}", unit, measured >= target)

    def at_most(self, what, measured, target, unit="×"):
        self._target(what, measured, f"≤ {target:g}", unit, measured <= target)

    def _target(self, what, measured, bound, unit, met):
        self.targets.append([what, f"{measured:.3f}{unit}", bound + unit, "met" if met else "**not met**"])

    def finish(self):
        if self.targets:
            self.section("Targets", table(["figure", "measured", "target", "result"], self.targets))
        return "\n".join(self.sections)
