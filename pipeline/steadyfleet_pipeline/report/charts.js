// The two kinds of chart, as SVG. They are read by pointer, touch or keyboard.

const MARGIN = { left: 46, right: 10, top: 22, bottom: 24 };
const LEAST_CHART_PIXELS = 200;
const LEAST_COLUMN_PIXELS = 2.5;
const LEAST_DRAG_PIXELS = 8;

// Children that are strings become text, so a user's names are never read as markup.
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, ...children) => filled(document.createElement(tag), {}, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const label = (x, y, anchor, text, more) => svg("text", { x, y, "text-anchor": anchor, ...more }, text);
const gridLine = (x1, y1, x2, y2) => svg("line", { class: "grid", x1, y1, x2, y2 });

// The index of the first of these rows, which are in order of time, that is not before `time`.
function firstAt(rows, time) {
  let [low, high] = [0, rows.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (rows[middle].time < time) low = middle + 1;
    else high = middle;
  }
  return low;
}
const between = (rows, from, to) => rows.slice(firstAt(rows, from), firstAt(rows, to));

// A vertical axis from 0 to at least `most`, between two heights in pixels.
function valueAxis({ title, most, format = compact, leastStep = 0 }, top, bottom, right) {
  const step = Math.max(leastStep, roundStep((most || 1) / Math.max(2, (bottom - top) / 34)));
  const highest = 1.04 * Math.max(most, step);
  const y = (value) => +(bottom - ((bottom - top) * clamp(value, 0, highest)) / highest).toFixed(1);
  const ticks = multiples(step, 0, highest).flatMap((value) => [
    gridLine(MARGIN.left, y(value), right, y(value)),
    label(MARGIN.left - 5, y(value) + 4, "end", format(value), { "data-value": value }),
  ]);
  return { y, marks: [...ticks, label(MARGIN.left, top - 6, "start", title, { class: "title" })] };
}

// A chart has `stops`, which the cursor visits. Each has a `box` in pixels. A kind of chart gives
// `marks()`, which also sets the stops, `stopAt(x, y)`, and `describe(stop)` for the tooltip.
class Chart {
  constructor(element) {
    this.plot = element.querySelector(".plot");
    [this.canvas, this.tip] = this.plot.children;
    this.cursor = svg("rect", { class: "cursor" });
    this.stops = [];
    const point = (event) => this.select(this.stopAt(...this.place(event)));
    this.on("pointerdown", point);
    this.on("pointermove", point);
    this.on("pointerleave", (event) => event.pointerType === "mouse" && this.select());
    this.on("pointercancel", () => this.select());
    this.on("blur", () => this.select());
    this.on("keydown", (event) => {
      const isShortcut = event.ctrlKey || event.metaKey || event.altKey;
      if (!isShortcut && this.press(event.key, event.shiftKey)) event.preventDefault();
    });
  }

  on(type, listener) {
    this.plot.addEventListener(type, listener);
  }

  place(event) {
    const { left, top } = this.plot.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  draw() {
    this.right = Math.max(this.plot.clientWidth, LEAST_CHART_PIXELS) - MARGIN.right;
    this.bottom = this.plot.clientHeight - MARGIN.bottom;
    this.canvas.replaceChildren(...this.marks(), this.cursor);
    this.select();
  }

  // With no stop, it hides the cursor.
  select(stop) {
    if (stop && stop === this.selected) return;
    this.selected = stop;
    filled(this.cursor, stop?.box ?? { width: 0 }, []);
    const lines = stop ? this.describe(stop).filter(Boolean) : [];
    this.tip.replaceChildren(...lines.map((line) => (line instanceof Node ? line : html("p", line))));
    if (stop) this.tip.dataset.side = stop.box.x > this.right / 2 ? "left" : "right";
  }

  // Returns true if the key is one of the chart's. With Shift, the arrows stop only at moves.
  press(key, withShift) {
    const at = this.stops.indexOf(this.selected);
    const isWanted = (stop) => !withShift || stop.moves?.length;
    const targets = {
      ArrowRight: () => this.stops.find((stop, index) => index > at && isWanted(stop)) ?? this.selected,
      ArrowLeft: () => this.stops.findLast((stop, index) => (index < at || at < 0) && isWanted(stop)) ?? this.selected,
      Home: () => this.stops[0],
      End: () => this.stops.at(-1),
      Escape: () => undefined,
    };
    if (key in targets) this.select(targets[key]());
    return key in targets;
  }
}

// The range of time that a fleet's charts and lists of moves show.
class Zoom {
  listeners = [];

  constructor({ first, end, widths }) {
    Object.assign(this, { first, end, from: first, to: end, step: widths[0] });
  }

  // Show about this range, in whole intervals and within the recording.
  show(from, to) {
    const rounded = (time) => Math.round(time / this.step) * this.step;
    const length = Math.min(Math.max(rounded(to - from), 2 * this.step), this.end - this.first);
    this.from = clamp(rounded((from + to - length) / 2), this.first, this.end - length);
    this.to = this.from + length;
    this.listeners.forEach((listener) => listener());
  }

  // Returns true if the key changes the zoom. `centre` is the time to zoom around.
  press(key, centre = (this.from + this.to) / 2) {
    const half = (this.to - this.from) / 2;
    const range = {
      "+": [centre - half / 2, centre + half / 2],
      "-": [centre - 2 * half, centre + 2 * half],
      PageUp: [this.from - half, this.to - half],
      PageDown: [this.from + half, this.to + half],
      0: [this.first, this.end],
    }[key === "=" ? "+" : key];
    if (range) this.show(...range);
    return Boolean(range);
  }
}

// Panels above one another, over columns of equal length. The tooltip is of one column.
// A kind of chart gives `grid()`, `column(from, to)` with a column's values, and `panels(columns)`.
class TimeChart extends Chart {
  constructor(element, fleet) {
    super(element);
    this.fleet = fleet;
    const { zoom } = fleet;
    this.rangeText = element.querySelector(".range");
    for (const button of element.querySelectorAll("[data-key]")) {
      button.addEventListener("click", () => zoom.press(button.dataset.key));
    }
    this.on("dblclick", () => zoom.press("0"));
    this.on("pointerdown", (event) => {
      if (event.button || !event.isPrimary) return;
      this.dragFrom = this.place(event)[0];
      this.plot.setPointerCapture(event.pointerId);
    });
    this.on("pointermove", (event) => {
      const [left, right] = this.dragged(event) ?? [];
      if (right) filled(this.cursor, { x: left, width: right - left }, []);
    });
    this.on("pointerup", (event) => {
      const range = this.dragged(event);
      if (range) zoom.show(...range.map((x) => this.timeAt(x)));
    });
    this.on("lostpointercapture", () => (this.dragFrom = undefined));
  }

  // The two sides of what the pointer has been dragged across, if that is enough to zoom to.
  dragged(event) {
    const sides = [this.dragFrom, this.place(event)[0]].map((x) => clamp(x, MARGIN.left, this.right));
    return Math.abs(sides[0] - sides[1]) >= LEAST_DRAG_PIXELS ? sides.sort((a, b) => a - b) : null;
  }

  x(time) {
    const { from, to } = this.fleet.zoom;
    return +(MARGIN.left + (this.right - MARGIN.left) * clamp((time - from) / (to - from), 0, 1)).toFixed(1);
  }

  timeAt(x) {
    const { from, to } = this.fleet.zoom;
    return from + ((to - from) * (x - MARGIN.left)) / (this.right - MARGIN.left);
  }

  stopOf(time) {
    return this.stops.findLast((column) => column.from <= time) ?? this.stops[0];
  }

  stopAt(x) {
    return this.stopOf(this.timeAt(x));
  }

  press(key, withShift) {
    const { zoom } = this.fleet;
    const centre = this.selected && (this.selected.from + this.selected.to) / 2;
    if (!zoom.press(key, centre)) return super.press(key, withShift);
    if (centre >= zoom.from && centre < zoom.to) this.select(this.stopOf(centre));
    return true;
  }

  // Where the columns are counted from, and the widths that they may have.
  grid() {
    return { origin: 0, widths: this.fleet.widths };
  }

  columns() {
    const { from, to } = this.fleet.zoom;
    const { origin, widths } = this.grid();
    const least = ((to - from) * LEAST_COLUMN_PIXELS) / (this.right - MARGIN.left);
    const width = widths.find((each) => each >= least) ?? widths.at(-1);
    const columns = [];
    for (let time = origin + Math.floor((from - origin) / width) * width; time < to; time += width) {
      const [x, y] = [this.x(time), MARGIN.top];
      const box = { x, y, width: this.x(time + width) - x, height: this.bottom - y };
      columns.push({ from: time, to: time + width, box, ...this.column(time, time + width) });
    }
    return columns;
  }

  marks() {
    const { zoom, axis, scoredFrom } = this.fleet;
    this.stops = this.columns();
    this.rangeText.textContent = axis.range(zoom.from, zoom.to);
    const [x, y] = [MARGIN.left, MARGIN.top];
    const marks = [svg("rect", { class: "warmup", x, y, width: this.x(scoredFrom) - x, height: this.bottom - y })];
    for (const [time, text] of axis.ticks(zoom.from, zoom.to, this.right / 80)) {
      const at = this.x(time);
      const anchor = at > this.right - 14 ? "end" : "middle";
      marks.push(gridLine(at, y, at, this.bottom), label(at, this.bottom + 17, anchor, text, { "data-time": time }));
    }
    let top = 0;
    for (const panel of this.panels(this.stops)) {
      const bottom = top + panel.share * this.bottom;
      const scale = valueAxis(panel, top + MARGIN.top + (top ? 6 : 0), bottom, this.right);
      const drawn = Object.entries(panel.paths(scale.y)).map(([name, d]) => svg("path", { class: name, d }));
      marks.push(svg("g", { "data-panel": panel.title }, ...scale.marks, ...drawn));
      top = bottom;
    }
    return marks;
  }

  // The methods below give the outlines of paths. `value` gives a column's value, or none.

  bars(y, value, base = () => 0) {
    const bar = (column) => {
      const { x, width } = column.box;
      const [gap, bottom] = [width > 4 ? 0.5 : 0, y(base(column))];
      // A small value still gets a pixel, so that it cannot be taken for 0.
      const top = Math.min(y(base(column) + value(column)), bottom - 1);
      return `M${x + gap},${bottom}V${top}H${x + width - gap}V${bottom}Z`;
    };
    return this.stops.filter(value).map(bar).join("");
  }

  // A level across each column. Unless `joined`, the line breaks where a column has no value.
  levels(y, value, joined = false) {
    let [outline, isDrawing] = ["", false];
    for (const column of this.stops) {
      const [level, { x, width }] = [value(column), column.box];
      if (Number.isFinite(level)) outline += `${isDrawing ? `H${x}V` : `M${x},`}${y(level)}H${x + width}`;
      isDrawing = Number.isFinite(level) || (joined && isDrawing);
    }
    return outline;
  }

  dots(y, value) {
    const dot = (column) => `M${column.box.x + column.box.width / 2},${y(value(column))}h0`;
    return this.stops.filter(value).map(dot).join("");
  }
}

// Puts each label on the nearest side where it covers no point and no other label.
function labelShifts(points, right, bottom) {
  const taken = points.map(({ x, y }) => [x - 6, y - 6, x + 6, y + 6]);
  const isFree = ([x1, y1, x2, y2]) =>
    x1 >= MARGIN.left && y1 >= MARGIN.top && x2 <= right + MARGIN.right && y2 <= bottom + 4 &&
    taken.every((box) => x2 <= box[0] || x1 >= box[2] || y2 <= box[1] || y1 >= box[3]);
  const shifts = points.map(() => undefined);
  for (let distance = 0; distance <= 176; distance += 16) {
    points.forEach(({ x, y, name }, index) => {
      if (shifts[index]) return;
      const half = 3.6 * name.length + 2;
      const box = ([dx, dy]) => [x + dx - half, y + dy - 8, x + dx + half, y + dy + 8];
      const sides = distance ? [0, half, -half] : [half + 7, -half - 7];
      const shift = sides.flatMap((dx) => [[dx, -distance], [dx, distance]]).find((each) => isFree(box(each)));
      if (shift) taken.push(box((shifts[index] = shift)));
    });
  }
  return shifts.map((shift) => shift ?? [0, -16]);
}

// Linear where the values are alike, and otherwise logarithmic with a place for zero.
// `share` says how far along the axis a value is. A value below `unit` is drawn at zero.
function policyScale(values, title, unit) {
  const [least, most] = [Math.min(...values.filter((value) => value >= unit)), Math.max(unit, ...values)];
  if (most <= 10 * least) {
    const ticks = multiples(Math.max(unit, roundStep(most / 5)), 0, most);
    return { share: (value) => value / most, ticks, title };
  }
  const first = Math.floor(Math.log10(least));
  const place = (value) => (value >= unit ? Math.log10(value) - first + 0.4 : 0);
  const powers = multiples(1, first, Math.log10(most)).map((power) => 10 ** power);
  const ticks = powers.flatMap((power) => (powers.length > 3 ? [power] : [power, 3 * power]));
  return {
    share: (value) => place(value) / place(most),
    ticks: [0, ...ticks.filter((tick) => tick <= most)],
    title: `${title} (logarithmic)`,
  };
}

// A point for each policy: what it started, against its `measure`. steadyfleet's is the first.
class PolicyChart extends Chart {
  constructor(element, { policies, startsName }, measure) {
    super(element);
    Object.assign(this, { policies, startsName, measure });
  }

  marks() {
    const { policies, measure, right } = this;
    const [{ left, top }, bottom] = [MARGIN, this.bottom - 16];
    const across = policyScale(policies.map((policy) => policy.starts), this.startsName, 1);
    const up = policyScale(policies.map((policy) => policy[measure.key]), measure.title, measure.unit);
    const x = (count) => left + 10 + 0.9 * (right - left - 10) * across.share(count);
    const y = (value) => bottom - 0.94 * (bottom - top) * up.share(value);
    const marks = [
      ...across.ticks.flatMap((at) => [gridLine(x(at), top, x(at), bottom), label(x(at), bottom + 20, "middle", compact(at))]),
      ...up.ticks.flatMap((at) => [gridLine(left, y(at), right, y(at)), label(left - 5, y(at) + 4, "end", measure.format(at))]),
      label((left + right) / 2, bottom + 36, "middle", across.title, { class: "title" }),
      label(left, top - 6, "start", up.title, { class: "title" }),
    ];
    this.stops = policies.map((policy) => {
      const point = { x: x(policy.starts), y: y(policy[measure.key]) };
      return { ...policy, ...point, box: { x: point.x - 11, y: point.y - 11, width: 22, height: 22, rx: 11 } };
    });
    const points = labelShifts(this.stops, right, bottom).map(([dx, dy], index) => {
      const { x, y, name, hindsight } = this.stops[index];
      const kind = index ? "rival" : "ours";
      const leader = { class: "leader", x1: x, y1: y, x2: x + dx, y2: y + dy - 7 * Math.sign(dy) };
      return [
        ...(Math.abs(dy) > 16 ? [svg("line", leader)] : []),
        svg("circle", { class: `${kind}${hindsight ? " hollow" : ""}`, cx: x, cy: y, r: index ? 4.5 : 6.5 }),
        label(x + dx, y + dy + 4, "middle", name, { class: `label ${kind}` }),
      ];
    });
    // steadyfleet's point is drawn last, so that a rival with a similar result cannot hide it.
    return [...marks, ...points.reverse().flat()];
  }

  stopAt(x, y) {
    const distance = (stop) => Math.hypot(stop.x - x, stop.y - y);
    return this.stops.filter((stop) => distance(stop) < 40).sort((a, b) => distance(a) - distance(b))[0];
  }

  describe(policy) {
    const { key, title, format } = this.measure;
    return [policy.name, `${this.startsName}: ${whole(policy.starts)}`, `${title}: ${format(policy[key])}`];
  }
}

