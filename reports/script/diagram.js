// Drawing the part of a space-time diagram that is in view.

const GUTTER = 120;
const AXIS = 24;
/** Beyond this many events in view, only the witness, the faults and a sample are drawn. */
const MARKS_MAX = 1200;
/** @type {Record<string, string>} */
const GLYPHS = {
  state: "◆", write: "▫", sync: "▪", fault: "▲", repair: "△", lost: "✕", cut: "∥", crash: "✕", restart: "↻", clock: "◷", log: "¶", published: "◇",
};

/**
 * @typedef {object} View
 * @property {Step[]} shown The events that pass the filters.
 * @property {Map<Step, number>} folds For a shown event, how many are folded away just before it.
 * @property {Step[]} spans Every event that begins a stretch of time.
 * @property {boolean} isByTime
 * @property {number} low The left edge, as a time or as a place in `shown`.
 * @property {number} high
 * @property {Step} [selected]
 */

/** Where a step falls on the axis. One that is filtered out falls between its neighbours. @param {View} view @param {Step} step */
function placeOf(view, step) {
  if (view.isByTime) return step.time;
  const place = bisect(view.shown, (other) => other.index >= step.index);
  return view.shown[place] === step ? place : place - 0.5;
}

class Diagram {
  /** @param {Element} element @param {Trace} trace @param {View} view */
  constructor(element, trace, view) {
    this.trace = trace;
    this.view = view;
    this.width = Math.max(element.clientWidth, 480);
    this.lane = trace.nodes.length > 12 ? 30 : 56;
    this.height = AXIS + (trace.nodes.length + 1) * this.lane + 8;
    this.layer = svg("g", {});
    /** How far each row of labels is filled. @type {Map<number, [number, number][]>} */
    this.taken = new Map();
    const first = view.isByTime ? bisect(view.shown, (step) => step.time >= view.low) : Math.max(0, Math.ceil(view.low));
    const last = view.isByTime ? bisect(view.shown, (step) => step.time > view.high) : Math.max(0, Math.floor(view.high) + 1);
    const inView = view.shown.slice(first, last);
    const stride = Math.ceil(inView.length / MARKS_MAX);
    const drawn = inView.filter((step, place) => place % stride === 0 || step.isWitness);
    this.drawLanes(inView);
    if (stride <= 1 && !view.isByTime) this.drawFolds(inView);
    this.drawSpans();
    if (stride <= 1) this.drawArrows(drawn);
    drawn.filter((step) => step.isWitness).reverse().forEach((step) => this.drawWitness(step));
    // Where labels would overlap, those that tell the most are written.
    const isTelling = (/** @type {Step} */ step) => Number(step.sort === "state") + Number(["state", "log", "fault", "fact"].includes(step.sort));
    drawn.toSorted((one, other) => isTelling(other) - isTelling(one)).forEach((step) => this.drawMark(step, stride <= 1));
    this.drawNames(stride > 1 ? `1 event in ${stride}; zoom in` : "");
    fill(element, { viewBox: `0 0 ${this.width} ${this.height}` }, []).replaceChildren(this.layer);
  }

  /** @param {number} place */
  xAt(place) {
    return GUTTER + ((place - this.view.low) / (this.view.high - this.view.low)) * (this.width - GUTTER);
  }

  /** The run's end, for a stretch that nothing closes. @param {Step} [step] */
  x(step) {
    return this.xAt(step ? placeOf(this.view, step) : this.view.isByTime ? this.trace.end : this.view.shown.length);
  }

  /** @param {number} node */
  y(node) {
    return AXIS + (node + 1.55) * this.lane;
  }

  /** @param {string} tag @param {Attributes} attributes @param {(Node | string)[]} children */
  add(tag, attributes, ...children) {
    this.layer.append(svg(tag, attributes, ...children));
  }

  /** Writes a label unless another is in its way. @param {string} text @param {number} x @param {number} y @param {string} [style] */
  label(text, x, y, style = "") {
    // An alarm is bold, and so wider.
    const size = text.length * (style === "alarm" ? 7.7 : 6.4) + 6;
    const left = Math.max(GUTTER + 2, Math.min(x, this.width - size));
    const row = this.taken.get(y) ?? [];
    if (!text || row.some(([from, to]) => left < to && left + size > from)) return false;
    this.taken.set(y, [...row, [left, left + size]]);
    this.add("text", { class: `label ${style}`, x: left, y }, text);
    return true;
  }

  /** @param {Step[]} inView */
  drawLanes(inView) {
    const { view, width, height } = this;
    for (let node = -1; node < this.trace.nodes.length; node++) {
      this.add("line", { class: "lane", x1: GUTTER, x2: width, y1: this.y(node), y2: this.y(node) });
    }
    const count = width / 130;
    const marks = view.isByTime
      ? ticks(view.low, view.high, count).map((time) => [this.xAt(time), time])
      : inView.filter((_, place) => place % Math.ceil(inView.length / count) === 0).map((step) => [this.x(step), step.time]);
    for (const [x, time] of marks) {
      this.add("line", { class: "axis", x1: x, x2: x, y1: 4, y2: AXIS });
      this.label(duration(time, view.isByTime ? 7 : 6), x + 3, 16, "faint");
    }
    if (view.selected) this.add("line", { class: "cursor", x1: this.x(view.selected), x2: this.x(view.selected), y1: AXIS, y2: height });
  }

  /** The longer a fold, the darker. @param {Step[]} inView */
  drawFolds(inView) {
    for (const step of inView) {
      const count = this.view.folds.get(step);
      if (!count) continue;
      const fold = { class: "fold", x: this.xAt(placeOf(this.view, step) - 0.5) - 2.5, y: AXIS, width: 5, height: this.height };
      const title = svg("title", {}, `${count} more ${count === 1 ? "event" : "events"}; click to unfold`);
      this.add("rect", { ...fold, "fill-opacity": 0.04 + 0.07 * Math.log10(count), "data-fold": step.index }, title);
    }
  }

  drawSpans() {
    let drawn = 0;
    /** @type {Map<number, Step>} */
    const nextClock = new Map();
    for (let place = this.view.spans.length - 1; place >= 0; place--) {
      const step = this.view.spans[place];
      const closer = step.sort === "clock" ? nextClock.get(step.node) : step.closer;
      if (step.sort === "clock") nextClock.set(step.node, step);
      if (step.sort === "begin") this.drawDeadline(step);
      const [x, end] = [Math.max(this.x(step), GUTTER - 2), Math.min(this.x(closer), this.width + 2)];
      if (end >= x && step.sort !== "begin" && (drawn++ < MARKS_MAX || step.sort !== "invoke")) this.drawSpan(step, x, end - x);
    }
  }

  /** @param {Step} step @param {number} x @param {number} width */
  drawSpan(step, x, width) {
    const y = this.y(step.node);
    const box = { x, width: Math.max(width, 1), y: y - 9, height: 18, "data-event": step.index };
    const title = svg("title", {}, step.text);
    if (step.sort === "invoke") {
      this.add("rect", { ...box, y: y - 5, height: 10, class: `span ${step.isWitness ? "wrong" : (step.closer?.label ?? "unknown")}` }, title);
    } else if (step.sort === "clock") {
      if (step.number === 0 && step.label === "0") return;
      this.add("line", { class: "marker clock", x1: x, x2: x + width, y1: y + 12, y2: y + 12 });
      const drift = step.label === "0" ? "" : `, drift ${Number(step.label) / 1e4}%`;
      this.label(`clock ${step.number > 0 ? "+" : ""}${duration(step.number, 3)}${drift}`, x, y + 23, "faint");
    } else if (step.sort === "fault") {
      if (step.label === "partition") this.add("rect", { class: "shade", x, width, y: AXIS, height: this.height });
      this.add("rect", { ...box, class: "band network" }, title);
      this.label(clip(step.text, Math.max(width / 6.4, 12)), x + 8, y - 13);
    } else {
      this.add("rect", { ...box, class: `band ${step.sort}` }, title);
      this.label(step.label, x + 6, y + 23, "faint");
    }
  }

  /** @param {Step} step */
  drawDeadline(step) {
    if (step.number < 0) return;
    const { view } = this;
    const x = this.xAt(view.isByTime ? step.number : bisect(view.shown, (other) => other.time > step.number) - 0.5);
    if (x < GUTTER || x > this.width) return;
    const y = this.y(step.node);
    this.add("line", { class: "marker", x1: x, x2: x, y1: y - this.lane / 2, y2: y + this.lane / 2 });
    this.label(`⚑ due ${duration(step.number)}`, x + 2, y + 23, step.isWitness ? "alarm" : "faint");
  }

  /** @param {Step[]} drawn */
  drawArrows(drawn) {
    const ends = new Set(drawn.map((step) => (step.sort === "send" ? step.closer : step)));
    for (const end of ends) {
      if (end?.opener?.sort !== "send") continue;
      const line = { x1: this.x(end.opener), y1: this.y(end.opener.node), x2: this.x(end), y2: this.y(end.node) };
      const isCopy = end.opener.closer !== end;
      this.add("line", { ...line, class: `arrow ${end.sort}${isCopy ? " copy" : ""}${end.opener.number === 1 ? " connection" : ""}` });
      if (isCopy) this.add("line", { ...line, class: "arrow core" });
      if (end.sort === "receive") this.layer.append(arrowhead(line.x1, line.y1, line.x2, line.y2));
    }
  }

  /** @param {Step} step */
  drawWitness(step) {
    const [x, y] = [this.x(step), this.y(step.node)];
    this.add("circle", { class: "ring", cx: x, cy: y, r: 9 });
    const text = clip(step.text, 44);
    if (!this.label(text, x - 8, y - 13, "alarm") && !this.label(text, x - 8, y + 23, "alarm")) this.label(text, x - 8, y - 25, "alarm");
  }

  /** @param {Step} step @param {boolean} hasRoom */
  drawMark(step, hasRoom) {
    const [x, y] = [this.x(step), this.y(step.node)];
    const title = svg("title", {}, `${duration(step.time)}: ${step.text}`);
    this.add("text", { class: `mark ${step.sort}`, x, y: y + 4, "data-event": step.index }, GLYPHS[step.sort] ?? "•", title);
    if (step.sort === "heal") this.add("line", { class: "marker", x1: x, x2: x, y1: AXIS, y2: this.height });
    const isNameless = step.sort === "send" && ["Data", "Datagram"].includes(step.label);
    if (hasRoom && !step.isWitness && !isNameless && !["clock", "crash", "pause", "begin"].includes(step.sort)) {
      const isBelow = step.sort === "send" && (step.closer?.node ?? 0) < step.node;
      const isWritten = this.label(step.label, x - 6, isBelow ? y + 23 : y - 13, step.sort === "send" ? "faint" : "");
      if (!isWritten && ["state", "log"].includes(step.sort)) this.label(step.label, x - 6, y + 23);
    }
  }

  /** @param {string} note */
  drawNames(note) {
    this.add("rect", { class: "gutter", width: GUTTER, height: this.height });
    this.add("text", { class: "faint", x: 4, y: 16, "font-size": 9 }, note);
    ["nemesis", ...this.trace.nodes].forEach((name, lane) => {
      this.add("text", { class: lane ? "" : "faint", x: GUTTER - 8, y: this.y(lane - 1) + 4, "text-anchor": "end" }, clip(name, 17));
    });
  }
}
