// Numbers and times as text, and the places of an axis's ticks.
"use strict";

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const TICK_TIMES = [
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 4, 7, 14, 28, 56, 91, 182, 364].map((count) => count * DAY),
];
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const formatter = (options) => new Intl.NumberFormat("en", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const significant = formatter({ maximumSignificantDigits: 4 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });
const percent = formatter({ style: "percent", maximumSignificantDigits: 3 });
const figure = (value) => (Math.abs(value) >= 1000 ? whole(value) : significant(value));
const seconds = (value) => `${figure(value)} s`;
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

// The least of 1, 2, 5, 10, 20 and so on, or of their tenths, that is at least `least`.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least) ?? 10 * power;
}

// The multiples of `step` from `from` to `to`.
function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  const length = Math.floor(to / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, index) => (first + index) * step + 0);
}

// The horizontal axis where requests have no times.
class RequestAxis {
  text = (count) => `Request ${whole(count)}`;
  exact = this.text;
  range = (from, to) => (to - from > 1 ? `Requests ${whole(from)} to ${whole(to - 1)}` : this.text(from));

  ticks(from, to, most) {
    const step = roundStep(Math.max(1, (to - from) / most));
    return multiples(step, from, to).map((count) => [count, whole(count)]);
  }
}

// Places are epoch milliseconds, so a clock change only changes the labels.
class TimeAxis {
  // Each of `offsets` holds from its `time` on.
  constructor(offsets) {
    this.offsetAt = (time) => offsets.findLast((each) => each.time <= time) ?? offsets[0];
  }

  offset(time) {
    return this.offsetAt(time).offset;
  }

  // Such as "2025-01-08 10:38:00 +01:00".
  exact(time) {
    const { offset, text } = this.offsetAt(time);
    return new Date(time + offset).toISOString().slice(0, 19).replace("T", " ") + text;
  }

  text(time) {
    return this.exact(time).replace(/(?<= \d\d:\d\d):00/, "");
  }

  range(from, to) {
    const [start, end] = [this.text(from), this.text(to)];
    return `${start} to ${end.slice(start.slice(0, 10) === end.slice(0, 10) ? 11 : 0)}`;
  }

  // At round local times. A clock change makes such a time occur twice, or not at all.
  ticks(from, to, most) {
    const least = (to - from) / most;
    const step = TICK_TIMES.find((time) => time >= least) ?? roundStep(least / (365 * DAY)) * 365 * DAY;
    const locals = multiples(step, from + this.offset(from) - HOUR, to + this.offset(to) + HOUR);
    return locals.flatMap((local) => {
      const offsets = new Set([this.offset(local - DAY), this.offset(local + DAY)]);
      const times = [...offsets].map((offset) => local - offset);
      const date = new Date(local);
      let label = date.toISOString().slice(11, step < MINUTE ? 19 : 16);
      if (local % DAY === 0) label = `${MONTHS[date.getUTCMonth()]} ${date.getUTCDate()}`;
      if (step > 300 * DAY) label = date.toISOString().slice(0, 7);
      const shown = times.filter((time) => from <= time && time <= to && time + this.offset(time) === local);
      return (step > HOUR ? shown.slice(0, 1) : shown).map((time) => [time, label]);
    });
  }
}

