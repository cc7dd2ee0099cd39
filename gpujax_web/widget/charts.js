// Drawing for the explorer. Text from Python is only ever set as text, never as markup.

function element(tag, parent, className = "", text = "") {
  const node = document.createElement(tag);
  node.className = className;
  node.textContent = text;
  parent?.append(node);
  return node;
}

function unpack(text, Type) {
  return new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
}

function short(value, digits = 4) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e6)) {
    return Number(value.toPrecision(digits)).toExponential();
  }
  return String(Number(value.toPrecision(digits)));
}

// A scale from data between `low` and `high` to pixels between `from` and `to`.
function scale(low, high, from, to, log = false) {
  const [forth, back] = log ? [Math.log10, (v) => 10 ** v] : [(v) => v, (v) => v];
  const [a, b] = [forth(low), forth(high)];
  const pixel = (value) => from + ((forth(value) - a) / (b - a)) * (to - from);
  const value = (at) => back(a + ((at - from) / (to - from)) * (b - a));
  const decades = log && b - a >= 2;
  const [first, last] = decades ? [a, b] : [low, high];
  const rough = Math.max((last - first) / Math.max(3, Math.abs(to - from) / 65), decades ? 1 : 0);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((m) => m * unit >= 0.8 * rough);
  const ticks = [];
  for (let k = Math.ceil(first / step); k * step <= last && ticks.length < 12; k++) {
    ticks.push(decades ? 10 ** (k * step) : k * step);
  }
  if (log && !decades) {
    // Within two decades: 1, 2 and 5 of each, unless the range is too narrow to hold two of them.
    const round = [0, 1, 2].flatMap((k) => [1, 2, 5].map((m) => m * 10 ** (Math.floor(a) + k)));
    const within = round.filter((tick) => tick >= low && tick <= high);
    if (within.length > 1) return { pixel, value, ticks: within };
  }
  return { pixel, value, ticks };
}

// The range of some arrays, with a margin. A constant gets a range around it.
function extent(arrays) {
  let [low, high] = [Infinity, -Infinity];
  for (const array of arrays) {
    for (const v of array) if (Number.isFinite(v)) [low, high] = [Math.min(low, v), Math.max(high, v)];
  }
  if (low > high) return [0, 1];
  const margin = Math.max(0.04 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low - margin, high + margin];
}

// A canvas with a frame, ticks and axis names, in the colour of the surrounding text.
class Chart {
  constructor(parent, className, width, height) {
    this.canvas = element("canvas", parent, className);
    this.size = [width, height];
    this.box = { left: 68, right: width - 16, top: 8, bottom: height - 40 };
    this.canvas.style.width = `${width}px`;
  }

  // `x` and `y` are { name, range, log }. Without `y`, the chart is a strip.
  frame(x, y) {
    const ratio = Math.max(2, window.devicePixelRatio);
    [this.canvas.width, this.canvas.height] = this.size.map((v) => v * ratio);
    const { left, right, top, bottom } = this.box;
    const pen = (this.pen = this.canvas.getContext("2d"));
    pen.scale(ratio, ratio);
    this.x = scale(...x.range, left, right, x.log);
    this.y = y ? scale(...y.range, bottom, top, y.log) : { ...scale(0, 1, bottom, top), ticks: [] };
    pen.fillStyle = pen.strokeStyle = getComputedStyle(this.canvas).color;
    pen.font = "12px sans-serif";
    pen.strokeRect(left - 0.5, top - 0.5, right - left + 1, bottom - top + 1);
    pen.textAlign = "center";
    for (const tick of this.x.ticks) {
      pen.fillRect(this.x.pixel(tick) - 0.5, bottom, 1, 5);
      pen.fillText(short(tick, 10), this.x.pixel(tick), bottom + 17, 62);
    }
    pen.fillText(x.name, (left + right) / 2, bottom + 35, right - left);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(y?.name ?? "", -(top + bottom) / 2, 12, bottom - top);
    pen.restore();
    pen.textAlign = "right";
    for (const tick of this.y.ticks) {
      pen.fillRect(left - 5, this.y.pixel(tick) - 0.5, 5, 1);
      pen.fillText(short(tick, 10), left - 8, this.y.pixel(tick) + 4, 44);
    }
  }

  line(xs, ys, colour) {
    this.pen.strokeStyle = colour;
    this.pen.beginPath();
    ys.forEach((y, k) => this.pen.lineTo(this.x.pixel(xs[k]), this.y.pixel(y)));
    this.pen.stroke();
  }

  // Where a pointer event is, in the chart's own pixels, kept inside the frame.
  locate(event) {
    const bounds = this.canvas.getBoundingClientRect();
    const zoom = this.size[0] / bounds.width;
    const [x, y] = [(event.clientX - bounds.left) * zoom, (event.clientY - bounds.top) * zoom];
    const { left, right, top, bottom } = this.box;
    const at = [Math.min(Math.max(x, left), right), Math.min(Math.max(y, top), bottom)];
    return { at, inside: at[0] === x && at[1] === y, zoom };
  }
}

// One pixel of an image for each pixel of the frame, so that uneven axes need no special care.
function drawMap(chart, axes, rgba) {
  const [x, y] = axes.map(({ name, edges, log }) => ({ name, log, range: [edges[0], edges.at(-1)] }));
  chart.frame(x, y);
  const { left, right, top, bottom } = chart.box;
  const ratio = chart.canvas.width / chart.size[0];
  const [width, height] = [right - left, bottom - top].map((v) => Math.round(v * ratio));
  const columns = Array.from({ length: width }, (_, k) => cellAt(chart, axes, [left + (k + 0.5) / ratio, top])[0]);
  const image = new ImageData(width, height);
  const [from, to] = [new Uint32Array(rgba.buffer), new Uint32Array(image.data.buffer)];
  for (let row = 0; row < height; row++) {
    const j = cellAt(chart, axes, [left, top + (row + 0.5) / ratio])[1] ?? 0;
    columns.forEach((i, k) => (to[row * width + k] = from[flatIndex(axes, [i, j])]));
  }
  chart.pen.putImageData(image, left * ratio, top * ratio);
}

// Bifurcation curves over a map. A white edge sets off those that border on an attractor.
function drawCurves(chart, { lines = [], marks = [] }) {
  const { pen, box } = chart;
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.right - box.left, box.bottom - box.top);
  pen.clip();
  pen.lineJoin = "round";
  for (const [colour, stable, xs, ys] of lines) {
    pen.setLineDash(stable ? [] : [4, 3]);
    pen.lineWidth = 4;
    if (stable) chart.line(xs, ys, "white");
    pen.lineWidth = stable ? 2 : 1;
    chart.line(xs, ys, colour);
  }
  pen.setLineDash([]);
  pen.textAlign = "left";
  for (const [letters, x, y] of marks) {
    const [across, up] = [chart.x.pixel(x), chart.y.pixel(y)];
    Object.assign(pen, { lineWidth: 3, strokeStyle: "white", fillStyle: "black" });
    pen.strokeText(letters, across + 6, up - 5);
    pen.fillText(letters, across + 6, up - 5);
    Object.assign(pen, { lineWidth: 1, strokeStyle: "black", fillStyle: "white" });
    pen.beginPath();
    pen.arc(across, up, 3.5, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
  pen.restore();
}

function cellAt(chart, axes, at) {
  return axes.map(({ edges }, k) => {
    const value = [chart.x, chart.y][k].value(at[k]);
    return edges.slice(1, -1).reduce((count, edge) => count + (edge <= value), 0);
  });
}

function flatIndex(axes, [i, j]) {
  return axes.length > 1 ? i * axes[1].values.length + j : i;
}

function drawKey(parent, entries) {
  parent.replaceChildren();
  for (const [label, colour] of entries) {
    const entry = element("span", parent, "gw-entry");
    element("span", entry, "gw-swatch").style.background = colour;
    element("span", entry, "", label);
  }
}
