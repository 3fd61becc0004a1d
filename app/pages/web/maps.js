// Fields on a grid of 1, 2 or 3 axes, through time. Uses plots.js.

const FRAME_MILLISECONDS = 150;
const FAINT = 0.3; // of the whole run's range: a pattern within less would hardly show

const five = (value) => String(Number(value.toPrecision(5)));
const moment = (time) =>
  typeof time === "string"
    ? Date.parse(`${time.replace(" ", "T").padEnd(11, "T").padEnd(16, "00:00")}Z`)
    : time;

function nearest(values, wanted) {
  let best = 0;
  values.forEach((value, k) => {
    if (Math.abs(value - wanted) < Math.abs(values[best] - wanted)) best = k;
  });
  return best;
}

// Five digits are stored, and their rounding must not look like a pattern.
function limits(values, log) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value) && (value > 0 || !log))
      [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  if (log) [low, high] = [Math.max(Math.log10(low), Math.log10(high) - 12), Math.log10(high)];
  const room = Math.max(0, (1e-3 * (log ? 1 : Math.max(-low, high)) || 1) - (high - low)) / 2;
  return [low - room, high + room];
}

// Edges, as x0 y0 x1 y1 in turn, become one broken line.
function edges(corners, line) {
  const [x, y] = [[], []];
  for (let k = 0; k < corners.length; k += 4) {
    x.push(corners[k], corners[k + 2], null);
    y.push(corners[k + 1], corners[k + 3], null);
  }
  return { x, y, mode: "lines", line, hoverinfo: "skip" };
}

// Seen on dark and on light alike.
function outlined(corners, outer, color, width) {
  return [edges(corners, { color: outer, width: width + 2 }), edges(corners, { color, width })];
}

function tag(text, x, y, more = {}) {
  return {
    text: plain(text),
    x,
    y,
    showarrow: false,
    bgcolor: "#ffffffc0",
    font: { size: 11 },
    ...more,
  };
}

export class Maps {
  constructor(live, data) {
    Object.assign(this, data, { live, dimension: data.axes.length, place: null, across: 2 });
    this.size = this.axes.reduce((count, values) => count * values.length, 1);
    this.strides = [1, this.axes[0].length, this.axes[0].length * this.axes[1]?.length];
    this.frame = this.times ? this.times.length - 1 : 0;
    this.regions = this.outlines.regions ?? [];
    this.points = this.outlines.points ?? [];
  }

  async start() {
    const redraw = () => this.redraw();
    const controls = element(this.live, "div", { className: "controls" });
    legend(controls, this.fields);
    this.log = checkbox(controls, "log scale", false, redraw);
    const faint = this.dimension > 1 && this.fields.every((field) => this.isFaint(field));
    this.rescale = this.times ? checkbox(controls, "rescale at each time", faint, redraw) : {};
    if (this.dimension === 3) this.addSlicer();
    if (this.dimension === 1 && this.times)
      this.profile = element(this.live, "div", { className: "plot" });
    const grid = element(this.live, "div", {
      className: this.fields.length % 3 ? "panels pairs" : "panels",
    });
    for (const field of this.fields) field.plot = element(grid, "div", { className: "plot" });
    this.addPlace();
    if (this.times) this.addClock();
    await redraw();
    for (const plot of this.live.querySelectorAll(".js-plotly-plot"))
      plot.on("plotly_click", ({ points }) => this.clicked(plot, points[0]));
    page.onHide.push(redraw);
    addEventListener("resize", redraw);
  }

  addClock() {
    const bar = element(this.live, "div", { className: "controls clock" });
    const button = element(bar, "button", { type: "button", textContent: "Play" });
    const slider = element(bar, "input", {
      type: "range",
      max: this.frame,
      value: this.frame,
      ariaLabel: "Time",
    });
    const output = element(bar, "output", { ariaLive: "off" });
    const set = (frame) => {
      this.frame = slider.value = frame;
      output.textContent = slider.ariaValueText = this.whens[frame];
      page.time = this.times[frame];
    };
    const show = (frame) => {
      set(frame);
      return Promise.all([this.redraw(), ...page.onTime.map((move) => move())]);
    };
    let timer = null;
    const pause = () => {
      clearTimeout(timer);
      timer = null;
      button.textContent = "Play";
    };
    const play = () => {
      timer = setTimeout(play, FRAME_MILLISECONDS);
      button.textContent = "Pause";
      show((this.frame + 1) % this.times.length);
      if (this.frame === this.times.length - 1) pause();
    };
    button.onclick = () => (timer ? pause() : play());
    slider.oninput = () => show(slider.valueAsNumber);
    page.seek = (time) => show(nearest(Array.from(this.times, moment), moment(time)));
    set(this.frame);
    // It stays in view for as long as there is a figure that it moves.
    const figure = this.live.parentNode;
    const section = document.createElement("section");
    figure.before(section);
    section.append(bar, figure);
    while (section.nextElementSibling?.matches("figure"))
      section.append(section.nextElementSibling);
  }

  addSlicer() {
    const controls = element(this.live, "div", { className: "controls" });
    const choice = element(element(controls, "label", { textContent: "Slice across" }), "select");
    for (const name of "xyz")
      element(choice, "option", { textContent: name, selected: name === "z" });
    this.slice = element(controls, "input", {
      type: "range",
      ariaLabel: "Slice",
      oninput: () => this.redraw(),
    });
    this.where = element(controls, "output");
    const turn = () => {
      this.across = choice.selectedIndex;
      this.slice.max = this.axes[this.across].length - 1;
      this.slice.value = Math.floor(this.slice.max / 2);
    };
    choice.onchange = () => {
      turn();
      this.redraw();
    };
    turn();
  }

  addPlace() {
    const controls = element(this.live, "div", { className: "controls" });
    element(controls, "span", {
      textContent: `Click a place${this.times ? " for its history" : ""}, or type it:`,
    });
    const typed = () => {
      const at = this.inputs.map((input) => input.valueAsNumber);
      if (at.every(Number.isFinite)) this.choose(at);
    };
    this.inputs = this.labels.map((label) =>
      element(element(controls, "label", { textContent: label }), "input", {
        type: "number",
        step: "any",
        onchange: typed,
      }),
    );
    this.reading = element(controls, "output", { className: "reading" });
    this.history = element(this.live, "div", { className: "plot history" });
  }

  get plane() {
    return [0, 1, 2].filter((k) => k !== this.across);
  }

  clicked(plot, { x, y }) {
    const at = this.dimension === 1 ? [x] : [x, y];
    if (this.dimension === 3) at.splice(this.across, 0, this.axes[this.across][this.slice.value]);
    this.choose(at);
    if (this.profile && plot !== this.profile) page.seek(y);
  }

  async choose(at) {
    const first = !this.place;
    this.place = at.map((value, k) => nearest(this.axes[k], value));
    if (this.slice) this.slice.value = this.place[this.across];
    this.inputs.forEach((input, k) => {
      input.value = Number(this.axes[k][this.place[k]].toPrecision(7));
    });
    await this.redraw();
    if (first && this.times)
      this.history.on("plotly_click", ({ points }) => page.seek(points[0].x));
  }

  at(field, frame = this.frame) {
    return field.values.subarray(frame * this.size, (frame + 1) * this.size);
  }

  isFaint(field) {
    const [now, ever] = [this.at(field), field.values].map((values) => limits(values));
    return now[1] - now[0] < FAINT * (ever[1] - ever[0]);
  }

  limits(field) {
    const log = this.log.checked;
    field.limits ??= {};
    field.limits[log] ??= limits(field.values, log);
    return this.rescale.checked ? limits(this.at(field), log) : field.limits[log];
  }

  redraw() {
    const shown = this.fields.filter((field) => !page.hidden.has(field.label));
    for (const field of this.fields) field.plot.hidden = !shown.includes(field);
    if (this.where)
      this.where.textContent = `${"xyz"[this.across]} = ${five(this.axes[this.across][this.slice.value])}`;
    const drawn = shown.map((field) => {
      if (this.dimension > 1) return this.drawMap(field);
      if (this.times) return this.drawSpaceTime(field);
      return this.drawProfile(field.plot, [field], field.label);
    });
    if (this.profile) drawn.push(this.drawProfile(this.profile, shown, "density"));
    if (this.place) drawn.push(this.drawPlace(shown));
    return Promise.all(drawn);
  }

  heatmap(field, x, y, rows, [zmin, zmax], hover) {
    const log = this.log.checked;
    const z = log
      ? rows.map((row) => row.map((value) => Math.log10(Math.max(value, 1e-300))))
      : rows;
    const colorbar = {
      thickness: 12,
      outlinewidth: 0,
      xpad: 2,
      ypad: 0,
      exponentformat: "e",
      title: { text: log ? "log₁₀" : "" },
    };
    const hovertemplate = `${hover}<br>${plain(field.label)} = %{${log ? "customdata" : "z"}:.5~g}<extra></extra>`;
    const customdata = log ? rows.map((row) => Array.from(row)) : undefined;
    return {
      type: "heatmap",
      x,
      y,
      z,
      zmin,
      zmax,
      customdata,
      colorscale: "Viridis",
      colorbar,
      hoverongaps: false,
      hovertemplate,
    };
  }

  drawMap(field) {
    const [a, b] = this.plane;
    const [x, y, values] = [this.axes[a], this.axes[b], this.at(field)];
    const start = this.slice ? this.slice.value * this.strides[this.across] : 0;
    const rows = Array.from(y, (_, j) =>
      x.map((_, i) => values[start + i * this.strides[a] + j * this.strides[b]]),
    );
    const hover = `${"xyz"[a]} = %{x:.7~g}, ${"xyz"[b]} = %{y:.7~g}`;
    const drawn = [
      { ...this.heatmap(field, x, y, rows, this.limits(field), hover), zsmooth: "fast" },
    ];
    const annotations = [];
    if (this.shore) drawn.push(edges(this.shore, { color: INK, width: 2 }));
    for (const [name, facets] of this.regions) {
      drawn.push(...outlined(facets.flat(2), INK, "#fff", 1.5));
      const [xs, ys] = [0, 1].map((k) => limits(facets.flat().map((corner) => corner[k])));
      annotations.push(tag(name, (xs[0] + xs[1]) / 2, ys[1], { yanchor: "top", yshift: -4 }));
    }
    const spot = (px, py, marker) =>
      drawn.push({
        x: [px],
        y: [py],
        mode: "markers",
        marker: { line: { color: INK, width: 1 }, color: "#fff", ...marker },
        hoverinfo: "skip",
      });
    for (const [name, at] of this.slice ? [] : this.points) {
      spot(at[0], at[1], { size: 7 });
      annotations.push(tag(name, at[0], at[1], { xanchor: "left", xshift: 6 }));
    }
    if (this.place && (!this.slice || this.place[this.across] === this.slice.valueAsNumber))
      spot(x[this.place[a]], y[this.place[b]], { symbol: "cross", size: 12 });
    const [width, height] = [x.at(-1) - x[0], y.at(-1) - y[0]];
    const toScale = Math.max(width / height, height / width) < 10; // a long thin habitat is stretched
    const pad = this.shore ? 0.02 : 0;
    if (this.unit && toScale) {
      const power = 10 ** Math.floor(Math.log10(width / 4));
      const bar = power * [5, 2, 1].find((step) => step * power <= width / 4);
      const [x0, y0] = [x[0] + (0.03 - pad) * width, y[0] + (0.03 - pad) * height];
      drawn.push(...outlined([x0, y0, x0 + bar, y0], "#fff", INK, 4));
      const label = `${five(bar)} ${this.unit}`;
      annotations.push(tag(label, x0 + bar / 2, y0, { yanchor: "bottom", yshift: 4 }));
    }
    const side = (k, values, span) =>
      axis(this.labels[k], {
        range: [values[0] - pad * span, values.at(-1) + pad * span],
        showgrid: false,
        constrain: "domain",
        automargin: false, // which would fight the fixed scale
        exponentformat: span > 1e-3 ? "none" : "e",
      });
    const digits = Math.max(4, ...[y[0], y.at(-1)].map((end) => end.toFixed().length + 1));
    const margin = { ...MARGIN, l: 30 + LETTER * digits, r: 70, autoexpand: false };
    const room = field.plot.clientWidth - margin.l - margin.r;
    return draw(field.plot, drawn, field.label, {
      xaxis: side(a, x, width),
      yaxis: { ...side(b, y, height), scaleanchor: toScale && "x" },
      width: field.plot.clientWidth,
      height: margin.t + margin.b + Math.max(130, Math.min(440, (room * height) / width)),
      margin,
      uirevision: `across ${this.across}`,
      annotations,
    });
  }

  drawSpaceTime(field) {
    const rows = Array.from(this.times, (_, frame) => this.at(field, frame));
    field.trace ??= {};
    field.trace[this.log.checked] ??= this.heatmap(
      field,
      this.axes[0],
      this.times,
      rows,
      limits(field.values, this.log.checked),
      `x = %{x:.6~g}, ${this.time_label} %{y}`,
    );
    const marks = [{ y: page.time }, ...(this.place ? [{ x: this.axes[0][this.place[0]] }] : [])];
    return draw(field.plot, [field.trace[this.log.checked]], field.label, {
      xaxis: axis(this.labels[0], { range: [this.axes[0][0], this.axes[0].at(-1)] }),
      yaxis: axis(this.time_label),
      width: field.plot.clientWidth,
      height: 340,
      shapes: marks.map((mark) => rule({ ...mark, colour: "#fff" })),
    });
  }

  drawProfile(plot, fields, y_label) {
    const marks = fields.map((field) => ({
      ...field,
      style: "line",
      x: this.axes[0],
      y: this.at(field),
    }));
    const ends = this.regions.flatMap(([name, facets]) =>
      facets.flat(2).map((x) => ({ kind: "Rule", name, x, colour: GREY })),
    );
    const annotations = ends.map(({ name, x }) =>
      tag(`edge of ${name}`, x, 1, { yref: "paper", yanchor: "bottom" }),
    );
    const [low, high] = limits(fields.flatMap((field) => this.limits(field)));
    const range = [low - (high - low) / 20, high + (high - low) / 20];
    const panel = {
      x_label: this.labels[0],
      y_label,
      title: "",
      marks: [...marks, ...ends],
      range,
      annotations,
    };
    return drawPanel(plot, panel, this.log.checked ? "y" : "", false);
  }

  drawPlace(fields) {
    const index = this.place.reduce((sum, k, name) => sum + k * this.strides[name], 0);
    const outside = Number.isNaN(this.fields[0].values[index]);
    const values = fields.map((field) => `${field.label} = ${five(this.at(field)[index])}`);
    this.reading.textContent = outside ? "That is outside the habitat." : values.join(", ");
    if (!this.times) return null;
    const course = (field) =>
      Float64Array.from(this.times, (_, frame) => Number(five(this.at(field, frame)[index])));
    const marks = fields.map((field) => ({
      ...field,
      style: "joined",
      x: this.times,
      y: course(field),
    }));
    const title = `At ${this.inputs.map((input, k) => `${"xyz"[k]} = ${input.value}`).join(", ")}`;
    return drawPanel(
      this.history,
      { x_label: this.time_label, y_label: "density", title, marks },
      this.log.checked ? "y" : "",
      true,
    );
  }
}
