// What all figures share, and charts. The three scripts are joined into one module.

const INK = "#1c2024";
const GREY = "#8a929b";
const SIGNS = { Rule: "┄", dash: "╍", dot: "┉", dashdot: "╺╸" };
const MARGIN = { l: 62, r: 16, t: 32, b: 48 };
const LETTER = 7.5; // pixels
const TOUCH = matchMedia("(pointer: coarse)").matches;
const KEY_PRESSES = 100; // that take the reading from one end of a long curve to the other
const LEVEL = 1e-9; // relative
const LOOKS = {
  line: ["━", { mode: "lines" }],
  dashed: ["╍", { mode: "lines" }, { dash: "dash" }],
  steps: ["━", { mode: "lines" }, { shape: "hv" }],
  joined: ["●", { mode: "lines+markers" }],
  points: ["●", { mode: "markers" }],
  rings: ["○", { mode: "markers" }, {}, { symbol: "circle-open", size: 11 }],
  crosses: ["✕", { mode: "markers" }, {}, { symbol: "x" }],
  star: ["★", { mode: "markers" }, {}, { symbol: "star", size: 15 }],
  bars: ["■", { type: "bar", width: 0.6 }],
};

// The labels that are switched off, the time of the cursor, and who redraws when either changes.
export const page = { hidden: new Set(), time: null, onHide: [], onTime: [], seek: () => {} };

export function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Plotly reads tags, entities and %{templates} in any text.
export const plain = (text) =>
  String(text).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export function checkbox(parent, text, checked, changed) {
  const label = element(parent, "label");
  const box = element(label, "input", { type: "checkbox", checked, onchange: changed });
  label.append(text);
  return box;
}

export function legend(parent, marks) {
  for (const [label, mark] of new Map(marks.filter((m) => m.label).map((m) => [m.label, m]))) {
    const box = checkbox(parent, label, true, () => {
      page.hidden[box.checked ? "delete" : "add"](label);
      for (const redraw of page.onHide) redraw();
    });
    const sign = SIGNS[mark.dash ?? mark.kind] ?? LOOKS[mark.style]?.[0] ?? "■";
    const oneColour = marks.every((other) => other.label !== label || other.colour === mark.colour);
    const swatch = element(parent, "i", { textContent: sign, ariaHidden: "true" });
    swatch.style.color = oneColour ? mark.colour : GREY;
    swatch.style.opacity = mark.kind === "Band" ? 0.35 : 1;
    box.after(swatch);
    page.onHide.push(() => {
      box.checked = !page.hidden.has(label);
    });
  }
}

export function axis(title, more = {}) {
  const look = { gridcolor: "#eceff2", linecolor: GREY, ticks: "outside", zeroline: false };
  if (more.type === "log") look.minorloglabels = "complete"; // or 0.002 would read as 2
  return {
    title: { text: plain(title), standoff: 8 },
    automargin: true,
    exponentformat: "e",
    ...look,
    ...more,
  };
}

export function rule({ x, y, colour = INK }) {
  const ends =
    x === undefined
      ? { xref: "paper", x0: 0, x1: 1, y0: y, y1: y }
      : { yref: "paper", y0: 0, y1: 1, x0: x, x1: x };
  return { type: "line", line: { color: colour, width: 1.5, dash: "dot" }, ...ends };
}

export function draw(plot, traces, title, layout) {
  const shared = {
    title: { text: plain(title), font: { size: 14 } },
    modebar: { bgcolor: "transparent" },
    font: { family: "system-ui, sans-serif", color: INK },
    margin: MARGIN,
    height: 300,
    showlegend: false,
    uirevision: `${layout.xaxis.type} ${layout.yaxis.type}`,
    // On a phone, a finger must still scroll the page.
    dragmode: TOUCH ? false : "zoom",
    hoverlabel: { namelength: -1 },
  };
  const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const config = { responsive: true, displaylogo: false, typesetMath: false, modeBarButtons };
  if (TOUCH) config.displayModeBar = false;
  return Plotly.react(plot, traces, { ...shared, ...layout }, config);
}

const isDate = (value) => /^\d{4}-\d\d-\d\d(T|$)/.test(value);
const lines = (text) => (isDate(text) ? [text] : (text.match(/.{1,20}(\s|$)|.{1,20}/gsu) ?? []));
const words = (values) =>
  typeof values[0] === "string"
    ? values.map((text) => lines(text).map(plain).join("<br>"))
    : values;

export function traces(mark) {
  const [name, x, color] = [plain(mark.label), words(mark.x), mark.colour];
  if (mark.kind === "Band") {
    const edge = { name, x, mode: "lines", line: { width: 0, color } };
    return [
      { ...edge, y: mark.low },
      { ...edge, y: mark.high, fill: "tonexty", fillcolor: `${color}38` },
    ];
  }
  if (mark.kind === "Tiles") {
    const z = mark.y.map((_, j) => mark.values.subarray(j * x.length, (j + 1) * x.length));
    const colorscale = name
      ? [
          [0, color],
          [1, color],
        ]
      : "Viridis";
    const hovertemplate = `%{x}, %{y}<br>${name || "%{z:.6~g}"}<extra></extra>`;
    return [
      {
        type: "heatmap",
        x,
        y: words(mark.y),
        z,
        colorscale,
        showscale: !name,
        colorbar: { thickness: 12 },
        hoverongaps: false,
        hovertemplate,
      },
    ];
  }
  const [, look, line, marker] = LOOKS[mark.style];
  const error_y = mark.error && { array: mark.error, color: INK, thickness: 1 };
  return [
    {
      name,
      x,
      y: mark.y,
      error_y,
      hoverinfo: "x+y+name", // or a lone curve would have no name when it is hovered
      line: { color, width: 1.8, dash: mark.dash, ...line },
      marker: { color, ...marker },
      ...look,
    },
  ];
}

// The kind of an axis. Plotly would guess, and take the word "2020" for a number.
function axisType(values, log) {
  if (typeof values?.[0] !== "string") return log ? "log" : "linear";
  return isDate(values[0]) ? "date" : "category";
}

// Left to itself, Plotly may turn long words back and forth for ever.
function wordAngle(marks, width) {
  const all = [...new Set(marks.flatMap((mark) => (mark.kind === "Rule" ? [] : mark.x)))];
  const longest = all.flatMap(lines).reduce((most, line) => Math.max(most, line.length), 0);
  return all.length * (longest + 1) * LETTER > width - MARGIN.l ? 45 : 0;
}

// A level curve differs only by rounding, which must not be magnified into a slope.
function levelRange(marks) {
  let [low, high] = [Infinity, -Infinity];
  for (const mark of marks.filter((each) => each.kind !== "Rule"))
    for (const value of mark.error ? [0] : (mark.y ?? [...mark.low, ...mark.high]))
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  const size = Math.abs(low);
  return high >= low && high - low < LEVEL * size ? [low - size / 10, low + size / 10] : undefined;
}

export function drawPanel(plot, panel, log, timed) {
  const shown = panel.marks.filter((mark) => !page.hidden.has(mark.label));
  const first = panel.marks.find((mark) => mark.kind !== "Rule");
  const [xType, yType] = ["x", "y"].map((name) => axisType(first?.[name], log.includes(name)));
  const cursor = timed && page.time !== null ? [{ x: page.time }] : [];
  const range = panel.range ?? (yType === "linear" ? levelRange(shown) : undefined);
  return draw(plot, shown.filter((mark) => mark.kind !== "Rule").flatMap(traces), panel.title, {
    xaxis: axis(panel.x_label, {
      type: xType,
      hoverformat: xType === "date" ? "" : ".8~g",
      tickangle: xType === "category" ? wordAngle(panel.marks, plot.clientWidth) : "auto",
    }),
    yaxis: axis(panel.y_label, { type: yType, hoverformat: ".6~g", range }),
    shapes: [...cursor, ...shown.filter((mark) => mark.kind === "Rule")].map(rule),
    annotations: panel.annotations,
    hovermode: timed ? "x unified" : "closest",
    barmode: "relative",
  });
}

// The arrow keys do what the pointer does: left and right along a curve, up and down between them.
function readByKeys(plot, name) {
  let [curve, point] = [0, -1];
  Object.assign(plot, {
    tabIndex: 0,
    role: "group",
    ariaLabel: `${name}. Arrow keys read values.`,
  });
  plot.onblur = () => Plotly.Fx.unhover(plot);
  plot.onkeydown = (event) => {
    const [along, across] = [
      { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key] ?? 0,
      { ArrowUp: -1, ArrowDown: 1 }[event.key] ?? 0,
    ];
    if (!(along || across) || !plot.data.length) return;
    event.preventDefault();
    curve = (curve + across + plot.data.length) % plot.data.length;
    const count = plot.data[curve].x.length;
    const stride = point < 0 || event.shiftKey ? 1 : Math.ceil(count / KEY_PRESSES);
    point = Math.max(0, Math.min(count - 1, point + along * stride));
    const alone = plot.layout.hovermode === "closest";
    const spot = { curveNumber: curve, pointNumber: point };
    Plotly.Fx.hover(plot, alone ? [spot] : { xval: plot.calcdata[curve][point].x });
  };
}

function followTime(plot) {
  plot.on("plotly_click", (event) => page.seek(event.points[0].x));
  page.onTime.push(() => Plotly.relayout(plot, { "shapes[0]": rule({ x: page.time }) }));
}

export async function chart(live, { panels, timed }) {
  const controls = element(live, "div", { className: "controls" });
  const grid = element(live, "div", { className: panels.length % 3 ? "panels pairs" : "panels" });
  const plots = panels.map(() => element(grid, "div", { className: "plot" }));
  const marks = panels.flatMap((panel) => panel.marks);
  const logs = panels.map((panel) => panel.log);
  const redraw = () =>
    Promise.all(plots.map((plot, k) => drawPanel(plot, panels[k], logs[k], timed)));
  legend(controls, marks);
  for (const name of timed ? "y" : "xy") {
    if (!marks.some((mark) => (mark[name] ?? mark.low) instanceof Float64Array)) continue;
    const box = checkbox(
      controls,
      `log ${name}`,
      logs.every((log) => log.includes(name)),
      () => {
        logs.forEach((log, k) => {
          logs[k] = log.replace(name, "") + (box.checked ? name : "");
        });
        redraw();
      },
    );
  }
  page.onHide.push(redraw);
  await redraw();
  if (timed) plots.forEach(followTime);
  panels.forEach((panel, k) => {
    if (panel.marks[0]?.kind !== "Tiles") readByKeys(plots[k], panel.y_label);
  });
}
