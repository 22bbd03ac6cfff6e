// The controls, and the loop that plays the model. A user's names only ever become text nodes.

const byId = (id) => document.getElementById(id);
const withUnit = (name, unit) => (unit ? `${name} [${unit}]` : name);

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function write(place, value, resolution) {
  place.textContent = shown(value, resolution);
  place.dataset.value = value;
}

// A slider over the trained range, and a box that takes any number. Both set `values[i]`.
function control(variable, logarithmic, values, i, changed) {
  const { minimum: low, maximum: high } = variable;
  if (variable.levels?.length) {
    const choice = element("select", ...variable.levels.map((level) => element("option", level)));
    values[i] = 0;
    choice.onchange = () => ((values[i] = choice.selectedIndex), changed());
    return element("label", element("span", variable.name), choice);
  }
  const at = (share) => (logarithmic ? low * (high / low) ** share : low + share * (high - low));
  const slider = Object.assign(element("input"), { type: "range", min: 0, max: 1, step: "any", disabled: low === high });
  const box = Object.assign(element("input"), { type: "number", step: "any", ariaLabel: variable.name });
  const slide = () => {
    const value = at(+slider.value), rounded = +shown(value, logarithmic ? Math.abs(value) / 200 : (high - low) / 200);
    box.value = values[i] = rounded > low && rounded < high ? rounded : Math.min(Math.max(value, low), high);
  };
  slider.value = 0.5;
  slide();
  slider.oninput = () => (slide(), changed());
  box.onchange = () => {
    const value = box.valueAsNumber;
    if (!Number.isFinite(value) || (logarithmic && !(value / low > 0))) return void (box.value = values[i]);
    slider.value = logarithmic ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
    values[i] = value;
    changed();
  };
  return element("label", element("span", withUnit(variable.name, variable.unit)), slider, box);
}

// The plots span what plays in so many seconds. At the speed 1 that is a training run, or of a long
// record under inputs so few steps that one can follow them.
const SECONDS_ON_SHOW = 10, STEPS_TO_FOLLOW = 600, MOST_REMEMBERED = 10000, WORK_A_FRAME_MS = 8;

class Explorer {
  constructor(model, replay) {
    Object.assign(this, { model, replay, parameters: [], inputs: [], history: [], owed: 0 });
    // A parameter is constant in a run, so a new value replays the inputs on show from the start.
    const reactions = { parameters: () => (this.outdated = true), inputs: () => (this.dirty = true) };
    for (const [kind, changed] of Object.entries(reactions)) {
      const { logarithmic } = model.scalings[kind];
      byId(kind).append(...model[kind].map((x, i) => control(x, logarithmic[i], this[kind], i, changed)));
      byId(kind).hidden = !model[kind].length;
    }
    this.cards = model.outputs.map((output) => {
      const [value, band, canvas] = ["b", "small", "canvas"].map((tag) => element(tag));
      const title = element("figcaption", element("span", withUnit(output.name, output.unit)), value, band);
      byId("outputs").append(element("figure", title, ...(model.horizon ? [canvas] : [])));
      return { value, band, canvas };
    });
    byId("results").classList.toggle("fieldless", !model.fields.length && model.horizon > 0);
    byId("outputs").style.setProperty("--count", model.outputs.length);
    byId("field").hidden = !model.fields.length;
    byId("clock").hidden = !model.horizon;
    this.panel = model.fields.length ? new FieldPanel(model, () => (this.dirty = true)) : null;
    byId("play").onclick = () => this.play(!this.playing);
    byId("step").onclick = () => (this.play(false), this.advance(), this.draw());
    byId("restart").onclick = () => (this.restart([]), this.draw());
    byId("speed").onchange = window.onresize = () => (this.dirty = true);
    this.restart([]);
    this.draw();
    this.play(model.horizon > 0 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
    this.frame(performance.now());
  }

  get stepsASecond() {
    const { horizon, inputs } = this.model;
    return (byId("speed").value * Math.min(horizon, inputs.length ? STEPS_TO_FOLLOW : Infinity)) / SECONDS_ON_SHOW;
  }

  get stepsOnShow() {
    const { inputs, horizon } = this.model;
    return Math.min(inputs.length ? Math.ceil(this.stepsASecond * SECONDS_ON_SHOW) : horizon, MOST_REMEMBERED);
  }

  play(playing) {
    if (playing && this.replay.steps >= (this.model.trustedSteps ?? Infinity)) this.restart([]);
    this.playing = playing;
    byId("play").textContent = playing ? "Pause" : "Play";
  }

  restart(earlierInputs) {
    this.replay.start(this.parameters);
    this.panel?.forget();
    Object.assign(this, { history: [], outdated: false, dirty: true });
    earlierInputs.forEach((inputs) => this.advance(inputs));
  }

  advance(inputs = [...this.inputs]) {
    const reading = this.replay.read(inputs);
    if (reading.diverged) return this.play(false);
    this.history.push(reading);
    this.history.splice(0, this.history.length - this.stepsOnShow);
    this.replay.step(inputs);
    this.dirty = true;
  }

  frame(now) {
    if (this.outdated) this.restart(this.history.map((reading) => reading.inputs));
    const until = performance.now() + WORK_A_FRAME_MS;
    if (this.playing) this.owed += (this.stepsASecond * Math.min(Math.max(now - (this.last ?? now), 0), 100)) / 1000;
    for (; this.playing && this.owed >= 1 && performance.now() < until; this.owed--) {
      this.advance();
      if (this.replay.steps === this.model.trustedSteps) this.play(false);
    }
    [this.last, this.owed] = [now, this.owed % 1];
    if (this.dirty) this.draw();
    requestAnimationFrame((time) => this.frame(time));
  }

  draw() {
    const { model } = this, now = this.replay.read([...this.inputs]), readings = [...this.history.slice(-this.stepsOnShow), now];
    const x = readings.map((r) => r.time), flagged = readings.map((r) => r.doubts.length > 0);
    write(byId("time"), now.time, model.dt / 100);
    this.cards.forEach(({ value, band, canvas }, i) => {
      const { minimum, maximum } = model.outputs[i], y = readings.map((r) => r.outputs[i]);
      const finest = (maximum - minimum || Math.abs(maximum) || 1) / 2e4;
      write(value, now.outputs[i], Math.max(finest, now.bands[i] / 5 || 0));
      if (now.bands.length) write(band, now.bands[i], now.bands[i] / 10);
      const across = [x[0], x[0] + this.stepsOnShow * model.dt], up = widened(extent(y, [minimum, maximum]));
      if (model.horizon) plot(canvas, { x, y, bands: readings.map((r) => r.bands[i]), flagged, across, up, unit: model.timeUnit });
    });
    if (!now.diverged) this.panel?.draw(now.coefficients);
    const earlier = flagged.includes(true) ? ["Earlier, this run left what training covered. The plots are tinted there."] : [];
    const doubts = now.doubts.length ? now.doubts : earlier, trust = byId("trust");
    const lines = doubts.length ? doubts : ["Within what training covered."];
    trust.className = doubts.length ? "doubted" : "trusted";
    if (trust.textContent !== lines.join("")) trust.replaceChildren(...lines.map((line) => element("div", line)));
    this.dirty = false;
  }
}

const model = JSON.parse(byId("model").textContent), replay = new Replay(model), sound = replay.passesSelfTest();
byId("self-test").textContent = sound ? "Self-test passed." : "This page fails the model's self-test, so it shows no results. Export it again.";
byId("self-test").className = sound ? "" : "doubted";
byId("explorer").hidden = !sound;
window.explorer = sound && new Explorer(model, replay);
