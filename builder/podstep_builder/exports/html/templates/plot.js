// Curves, with their bands, on a canvas.

const INK = "#1d2733", GRID = "#e6e9ed", BLUE = "#1f66b3";

// A number with as many digits as tell it from one that is `resolution` away.
function shown(value, resolution = Math.abs(value) / 1e4) {
  if (!Number.isFinite(value)) return "–";
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(resolution)) + 1;
  if (!(digits > 0)) return "0";
  const rounded = Number(value.toPrecision(Math.min(digits, 12))), size = Math.abs(rounded);
  return size < 1e-3 || size >= 1e7 ? rounded.toExponential() : String(rounded);
}

function extent(values, [low, high] = [Infinity, -Infinity]) {
  for (let i = 0; i < values.length; i++) {
    if (values[i] < low) low = values[i];
    if (values[i] > high) high = values[i];
  }
  return [low, high];
}

// A range that has a width, even if the values are all the same or there are none.
function widened([low, high]) {
  if (!Number.isFinite(high - low)) return [0, 1];
  const lacking = high - low > 1e-10 * Math.abs(high) ? 0 : Math.abs(high) / 100 || 1;
  return [low - lacking, high + lacking];
}

function ticks([low, high], count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough / Math.SQRT2), found = [];
  for (let k = Math.ceil(low / step); k * step <= high && found.length < 20; k++) found.push(k * step);
  return found.map((value) => [value, shown(value, step)]);
}

// Returns the canvas's context, cleared and in CSS pixels, with its width and height.
function cleared(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
  const pixels = { width: Math.round(width * ratio), height: Math.round(height * ratio) }, pen = canvas.getContext("2d");
  if (canvas.width !== pixels.width || canvas.height !== pixels.height) Object.assign(canvas, pixels);
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  return [pen, width, height];
}

// `bands` are half-widths. Where `flagged`, the background is tinted.
function plot(canvas, { x, y, bands, flagged, across, up, unit = "" }) {
  const [pen, width, height] = cleared(canvas), left = 58, bottom = height - 20;
  const at = (value) => left + ((width - left - 12) * (value - across[0])) / (across[1] - across[0]);
  const level = (value) => bottom - ((bottom - 8) * (value - up[0])) / (up[1] - up[0]);
  // Of the many values in one column of pixels, only the least and the greatest can be seen.
  const columns = [];
  for (let i = 0; i < x.length; i++) {
    const place = at(x[i]), band = bands?.[i] || 0;
    if (!(place - columns.at(-1)?.place < 0.5)) columns.push({ place, low: y[i], high: y[i], band });
    const last = columns.at(-1);
    last.low = Math.min(last.low, y[i]);
    last.high = Math.max(last.high, y[i]);
    last.band = Math.max(last.band, band);
    last.flagged ||= flagged?.[i];
  }
  pen.fillStyle = "#fdf0e1";
  columns.forEach((c, i) => c.flagged && i && pen.fillRect(columns[i - 1].place, 8, c.place - columns[i - 1].place + 0.5, bottom - 8));
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (const [value, label] of ticks(up, Math.max(height / 45, 3.6))) {
    pen.fillStyle = GRID;
    pen.fillRect(left, level(value), width - left - 12, 1);
    pen.fillStyle = INK;
    pen.fillText(label, left - 6, level(value));
  }
  pen.textAlign = "center";
  ticks(across, width / 100).forEach(([value, label], k) => pen.fillText(k ? label : `${label} ${unit}`.trim(), at(value), height - 8));
  pen.beginPath();
  for (const c of columns) pen.lineTo(c.place, Math.max(level(c.high + c.band), -1));
  for (const c of [...columns].reverse()) pen.lineTo(c.place, Math.min(level(c.low - c.band), bottom));
  pen.fillStyle = `${BLUE}38`;
  pen.fill();
  pen.beginPath();
  for (const c of columns) {
    if (Number.isNaN(c.low)) pen.stroke(), pen.beginPath();
    else pen.lineTo(c.place, level(c.low)), pen.lineTo(c.place, level(c.high));
  }
  Object.assign(pen, { strokeStyle: BLUE, lineWidth: 1.8, lineJoin: "round" });
  pen.stroke();
}
