// One run of the model, with the reasons to doubt it.

function scaled({ centre, gain, logarithmic }, values) {
  return values.map((x, i) => ((logarithmic[i] ? Math.log(Math.abs(x)) : x) - centre[i]) * gain[i]);
}

class Replay {
  constructor(model) {
    this.model = model;
    this.programs = Object.fromEntries(Object.entries(model.programs).map(([name, x]) => [name, new Program(x)]));
  }

  start(parameters) {
    const given = scaled(this.model.scalings.parameters, parameters);
    for (const program of Object.values(this.programs)) program.hoist(given);
    const { state, watch, gaps, instability } = this.programs.start.run({});
    Object.assign(this, { state: state.slice(), watch: watch.slice(), steps: 0, entered: [] });
    this.lasting = [...this.outside("parameters", parameters), ...this.gaps("parameters", gaps)];
    if (instability[0] > 0) this.lasting.push("The model is unstable at these parameters, unlike at those of training.");
    if (this.model.needsInitial) this.lasting.push("The training runs began in different states. This one begins in their average.");
  }

  ports(inputs, nextInputs = inputs) {
    const scaling = this.model.scalings.inputs, { state, watch, steps } = this;
    return { state, watch, step: [steps], elapsed: [steps], inputs: scaled(scaling, inputs), next_inputs: scaled(scaling, nextInputs) };
  }

  step(inputs, nextInputs) {
    const { state, watch, gaps } = this.programs.step.run(this.ports(inputs, nextInputs));
    this.state.set(state);
    this.watch.set(watch);
    this.entered = this.gaps("inputs", gaps);
    this.steps++;
  }

  // Returns copies of the results at this time, under these inputs.
  read(inputs) {
    const { model, steps } = this, results = this.programs.read.run(this.ports(inputs));
    const reading = Object.fromEntries(Object.entries(results).map(([name, x]) => [name, x.slice()]));
    const doubts = [...this.lasting, ...this.outside("inputs", inputs), ...this.entered];
    const [low, high] = model.stateLimits, diverged = !reading.state.every(Number.isFinite);
    if (steps > (model.trustedSteps ?? Infinity)) doubts.push("The run is longer than those of training.");
    if (diverged) doubts.push("The model diverged. Bring the values back within their ranges, and restart.");
    else if (reading.state.some((x, i) => x < low[i] || x > high[i])) doubts.push("The state is outside what training covered.");
    return { ...reading, doubts, diverged, inputs, time: model.startTime + steps * model.dt };
  }

  outside(kind, values) {
    const ranges = this.model.ranges[kind];
    return this.model[kind]
      .filter((_, i) => !(values[i] >= ranges[i][0] && values[i] <= ranges[i][1]))
      .map((x) => `${x.name} is outside its trained range, ${shown(x.minimum)} to ${shown(x.maximum)} ${x.unit}`.trim() + ".");
  }

  gaps(kind, depths) {
    return this.model.gaps[kind].filter((_, i) => depths[i] > 0).map((x) => `The ${kind} are unlike those of training, where ${x}.`);
  }

  passesSelfTest() {
    const { parameters, inputs, states, outputs, tolerance } = this.model.selfTest;
    const agree = (found, expected, all) => {
      const allowed = tolerance * (extent(all.flat().map(Math.abs))[1] || 1);
      return expected.every((x, i) => Math.abs(found[i] - x) <= allowed);
    };
    this.start(parameters);
    return states.every((state, k) => {
      if (k) this.step(inputs[k - 1], inputs[k]);
      const found = this.read(inputs[k]);
      return agree(found.state, state, states) && agree(found.outputs, outputs[k], outputs);
    });
  }
}
