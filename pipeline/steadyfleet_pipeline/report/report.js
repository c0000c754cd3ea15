// What each chart shows of a fleet's numbers, which series.py writes.

const MOVES_IN_TOOLTIP = 3;
const MOVES_LISTED_FIRST = 8;
const MOVES_LISTED_MORE = 100;
const INTERVALS_AROUND_LINK = 20;

const highest = (items, value) => items.reduce((most, item) => Math.max(most, value(item) || 0), 0);
const worst = (items, rank) => items.reduce((found, item) => (rank(item) > rank(found) ? item : found), items[0]);
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

// Lists of equal length become one object for each index, with the differences of `time` added up.
function rowsOf(lists) {
  const keys = Object.keys(lists);
  let time = 0;
  return lists.time.map((difference, index) => {
    const row = {};
    for (const key of keys) row[key] = lists[key][index];
    row.time = time += difference;
    return row;
  });
}

async function unpack(script) {
  const packed = atob(script.textContent);
  const bytes = new Uint8Array(packed.length).map((_, index) => packed.charCodeAt(index));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = await new Response(stream).json();
  const axis = data.offsets ? new TimeAxis(data.offsets) : new RequestAxis();
  return { ...data, axis, zoom: new Zoom(data), moves: rowsOf(data.moves), costs: rowsOf(data.costs) };
}

// A move as an item of a list, with the replicas that its models had before and after it.
function moveItem({ names, axis }, move) {
  const change = (model, after, more) =>
    model === null ? [] : [html("b", html("bdi", names[model]), ` ${after - more} → ${after}`), " "];
  return html(
    "li",
    html("time", axis.exact(move.time)),
    " ",
    ...change(move.target, move.targetReplicas, 1),
    ...change(move.source, move.sourceReplicas, -1),
    html("em", move.reason),
    " ",
    html("span", move.explanation),
  );
}

function movesInTooltip(fleet, moves) {
  const list = html("ol", ...moves.slice(0, MOVES_IN_TOOLTIP).map((move) => moveItem(fleet, move)));
  list.className = "moves";
  const more = moves.length - MOVES_IN_TOOLTIP;
  return [moves.length && list, more > 0 && `and ${counted(more, "more move")}`];
}

// The moves in the zoomed range, under a chart.
class MoveList {
  constructor(chart) {
    this.chart = chart;
    [this.heading, this.list, this.button] = chart.plot.closest("section").querySelector(".move-list").children;
    this.button.addEventListener("click", () => this.extend(MOVES_LISTED_MORE));
  }

  draw() {
    const { from, to } = this.chart.fleet.zoom;
    this.moves = between(this.chart.moves, from, to);
    this.heading.textContent = `${counted(this.moves.length, "move")} in this range`;
    this.list.replaceChildren();
    this.extend(MOVES_LISTED_FIRST);
  }

  extend(count) {
    const listed = this.list.childElementCount;
    this.list.append(...this.moves.slice(listed, listed + count).map((move) => moveItem(this.chart.fleet, move)));
    this.button.hidden = listed + count >= this.moves.length;
  }
}

class ModelChart extends TimeChart {
  choose(number) {
    const { models, moves, first, hasAllMoves } = this.fleet;
    this.model = models[number];
    this.points = rowsOf(this.model.points);
    this.moves = moves.filter((move) => move.source === number || move.target === number);
    const after = (move) => (move.target === number ? move.targetReplicas : move.sourceReplicas);
    const before = (move) => after(move) + (move.target === number ? -1 : 1);
    const atFirst = this.moves.length ? before(this.moves[0]) : this.model.lastReplicas;
    this.replicas = [
      { time: hasAllMoves ? first : moves[0].time, count: atFirst },
      ...this.moves.map((move) => ({ time: move.time, count: after(move) })),
    ];
  }

  grid() {
    return { origin: 0, widths: this.fleet.widths.filter((width) => width >= this.model.width) };
  }

  // The count just before `from`, if that is known, and each change until `to`.
  replicasBetween(from, to) {
    return this.replicas.slice(Math.max(0, firstAt(this.replicas, from) - 1), firstAt(this.replicas, to));
  }

  column(from, to) {
    const points = between(this.points, from, to);
    const rank = ({ work, canServe, lost }) => (lost ? 1 + lost : work / (work + canServe) || 0);
    return {
      point: worst(points, this.fleet.isScored ? rank : (point) => point.work),
      lostInAll: sum(points, (point) => point.lostInAll),
      moves: between(this.moves, from, to),
    };
  }

  panels(columns) {
    const { unit, isScored, zoom } = this.fleet;
    const steps = this.replicasBetween(zoom.from, zoom.to);
    const served = ({ point }) => (point ? Math.max(0, point.work - point.lost) : 0);
    const work = {
      title: isScored ? `${unit} in an interval` : unit,
      share: 0.62,
      most: highest(columns, ({ point }) => point && Math.max(point.work, point.canServe)),
      paths: (y) => ({
        work: this.bars(y, served),
        lost: this.bars(y, ({ point }) => point?.lost, served),
        "line capacity": this.levels(y, ({ point }) => point?.canServe),
      }),
    };
    const step = (y) => ({ time, count }, index) => `${index ? "H" : "M"}${this.x(time)}${index ? "V" : ","}${y(count)}`;
    const replicas = {
      title: "Replicas",
      share: 0.38,
      most: highest(steps, ({ count }) => count),
      leastStep: 1,
      paths: (y) => ({ "line ours": steps.length ? `${steps.map(step(y)).join("")}H${this.right}` : "" }),
    };
    return [work, replicas];
  }

  describe({ from, to, point, lostInAll, moves }) {
    const { axis, unit, isScored, widths } = this.fleet;
    const counts = this.replicasBetween(from, to).map(({ count }) => count);
    const isWide = isScored && to - from > widths[0];
    return [
      axis.range(from, to),
      !point && (isScored ? "No work arrived." : "No sample was taken."),
      point && isWide && `Its worst interval began at ${axis.text(point.time)}.`,
      point && `${unit}: ${figure(point.work)}`,
      Number.isFinite(point?.canServe) && `Ready replicas could serve: ${figure(point.canServe)}`,
      point && isScored && `${this.model.loss}: ${figure(point.lost)}`,
      point && isWide && `${this.model.loss} in the whole column: ${figure(lostInAll)}`,
      counts.length && `Replicas: ${counts[0]}${moves.length ? ` before, ${counts.at(-1)} after` : ""}`,
      ...movesInTooltip(this.fleet, moves),
    ];
  }
}

class BoundChart extends TimeChart {
  moves = this.fleet.moves;

  // Moves are counted as the table of policies counts them.
  counts(moves) {
    const started = moves.filter((move) => move.target !== null);
    const scored = started.filter((move) => move.time >= this.fleet.scoredFrom);
    return {
      started: scored.length,
      wakes: scored.filter((move) => move.reason === "wake").length,
      uncounted: started.length - scored.length,
      stopped: moves.length - started.length,
    };
  }

  totals() {
    const { started, uncounted, stopped } = this.counts(this.moves);
    const parts = [
      `${whole(started)} started a replica${this.fleet.isScored && this.fleet.hasAllMoves ? ", as the table of policies says" : ""}`,
      uncounted && `${whole(uncounted)} more did so in the warm-up`,
      stopped && `${whole(stopped)} only stopped one`,
    ];
    return `Of ${counted(this.moves.length, "move")}, ${parts.filter(Boolean).join("; ")}.`;
  }

  column(from, to) {
    const moves = between(this.moves, from, to);
    const cost = worst([...moves, ...between(this.fleet.costs, from, to)], ({ gap, allowed }) => gap - allowed);
    return { moves, cost, reached: moves.some((move) => move.reason === "bound"), ...this.counts(moves) };
  }

  panels(columns) {
    // Filling the pool would dwarf all that follows, so the warm-up may be cut off at the top.
    const scored = columns.filter((column) => column.to > this.fleet.scoredFrom);
    const most = (value) => highest(scored, value) || highest(columns, value);
    const costPanel = (title, share, base) => {
      const level = (key) => ({ cost }) => cost && base(cost) + cost[key];
      return {
        title,
        share,
        most: Math.max(most(level("gap")), most(level("allowed"))),
        paths: (y) => ({
          "line limit": this.levels(y, level("allowed"), true),
          "line ours": this.levels(y, level("gap"), true),
        }),
      };
    };
    const gap = costPanel("Cost above S*", 0.32, () => 0);
    const reached = (y) => ({ "dot limit": this.dots(y, ({ reached, cost }) => reached && cost.gap) });
    const starts = {
      title: "Replicas started",
      share: 0.3,
      most: most(({ started, uncounted, stopped }) => Math.max(started + uncounted, stopped)),
      leastStep: 1,
      paths: (y) => ({
        started: this.bars(y, ({ started }) => started),
        wake: this.bars(y, ({ wakes }) => wakes),
        uncounted: this.bars(y, ({ uncounted }) => uncounted, ({ started }) => started),
        "dot stopped": this.dots(y, ({ stopped }) => stopped),
      }),
    };
    return [
      costPanel("Cost", 0.38, (cost) => cost.optimal),
      { ...gap, paths: (y) => ({ ...gap.paths(y), ...reached(y) }) },
      starts,
    ];
  }

  describe({ from, to, cost, moves, started, uncounted, stopped }) {
    const above = (key) => figure(cost.optimal + cost[key]);
    return [
      this.fleet.axis.range(from, to),
      cost && `S: ${above("gap")}, threshold: ${above("allowed")}, S*: ${figure(cost.optimal)}`,
      (started || !uncounted) && `Replicas started: ${whole(started)}`,
      uncounted && `Started in the warm-up: ${whole(uncounted)}`,
      stopped && `Stopped, with none started: ${whole(stopped)}`,
      ...movesInTooltip(this.fleet, moves),
    ];
  }
}

class WaitsChart extends TimeChart {
  choose(rival) {
    const { policies } = this.fleet.waits;
    this.policies = [policies[0], policies[rival + 1]];
  }

  grid() {
    const { first, width } = this.fleet.waits;
    return { origin: first, widths: Array.from({ length: 48 }, (_, power) => width * 2 ** power) };
  }

  column(from, to) {
    const { first, width } = this.fleet.waits;
    const range = [from, to].map((time) => Math.max(0, (time - first) / width));
    const peak = (values) => {
      const known = values.slice(...range).filter(Number.isFinite);
      return known.length ? Math.max(...known) : undefined;
    };
    return { peaks: this.policies.map(({ wait, missed }) => ({ wait: peak(wait), missed: peak(missed) })) };
  }

  panels(columns) {
    const panel = (key, title, share, format) => ({
      title,
      share,
      format,
      most: highest(columns, ({ peaks }) => highest(peaks, (peak) => peak[key])),
      paths: (y) => ({
        "line limit": this.levels(y, ({ peaks }) => peaks[1][key]),
        "line ours": this.levels(y, ({ peaks }) => peaks[0][key]),
      }),
    });
    return [panel("wait", "Mean wait", 0.55, seconds), panel("missed", "Missed", 0.45, percent)];
  }

  describe({ from, to, peaks }) {
    const line = ({ wait, missed }, index) =>
      `${this.policies[index].name}: a mean wait of ${seconds(wait)}, ${percent(missed)} missed`;
    const lines = peaks[0].wait === undefined ? ["No scored work arrived."] : peaks.map(line);
    return [this.fleet.axis.range(from, to), ...lines];
  }
}

// Lets the list above a chart choose what it shows. Returns a function that chooses too.
function connectChooser(chart, parts) {
  const chooser = chart.plot.closest("section").querySelector("select");
  const choose = (index) => {
    chart.choose((chooser.selectedIndex = index));
    parts.forEach((part) => part.draw());
  };
  chooser.addEventListener("change", () => choose(chooser.selectedIndex));
  chart.choose(Math.max(0, chooser.selectedIndex));
  return choose;
}

// A link to a model shows its whole chart, or the part around one interval.
function connectLinks(article, chart, choose) {
  const { zoom } = chart.fleet;
  for (const link of article.querySelectorAll("a[data-model]")) {
    link.addEventListener("click", () => {
      choose(Number(link.dataset.model));
      const [time, margin] = [Number(link.dataset.time), INTERVALS_AROUND_LINK * chart.model.width];
      if (Number.isNaN(time)) zoom.press("0");
      else zoom.show(time - margin, time + margin);
      // Following the link moves the focus, so the chart takes it afterwards.
      setTimeout(() => {
        chart.plot.focus({ preventScroll: true });
        if (!Number.isNaN(time)) chart.select(chart.stopOf(time));
      });
    });
  }
}

async function showFleet(article) {
  const fleet = await unpack(article.querySelector("script"));
  const element = (key) => article.querySelector(`[data-chart="${key}"]`);
  const [model, bound] = [new ModelChart(element("model"), fleet), new BoundChart(element("bound"), fleet)];
  const modelParts = [model, new MoveList(model)];
  const zoomed = [...modelParts, bound, new MoveList(bound)];
  connectLinks(article, model, connectChooser(model, modelParts));
  article.querySelector(".totals").textContent = bound.totals();
  if (fleet.waits) {
    const waits = new WaitsChart(element("waits"), fleet);
    connectChooser(waits, [waits]);
    zoomed.push(waits);
  }
  const measures = [
    { key: "lost", title: fleet.waits ? "Missed" : "Unserved", format: percent, unit: 0.0001 },
    { key: "wait", title: "Mean wait", format: seconds, unit: 0.01 },
  ].filter(({ key }) => element(key));
  const all = [...zoomed, ...measures.map((measure) => new PolicyChart(element(measure.key), fleet, measure))];
  fleet.zoom.listeners.push(() => zoomed.forEach((part) => part.draw()));
  return all;
}

Promise.all([...document.querySelectorAll("article")].map(showFleet)).then((fleets) => {
  const draw = () => {
    // A phone's height changes as the page scrolls, which must not close a tooltip or a list.
    if (document.body.dataset.drawn === String(innerWidth)) return;
    fleets.flat().forEach((part) => part.draw());
    document.body.dataset.drawn = innerWidth;
  };
  addEventListener("resize", draw);
  draw();
});
