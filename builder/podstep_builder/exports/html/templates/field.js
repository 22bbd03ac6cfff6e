// The panel that shows a field: the choice of one, its picture, and the pointer on it.

class FieldPanel {
  constructor(model, redraw) {
    this.shapes = model.shapes;
    this.scenes = {};
    this.fields = model.fields.map((field) => ({
      ...field, reference: decoded(field.reference, Float64Array), modes: decoded(field.modes, Float32Array),
    }));
    this.views = this.fields.flatMap((field) => {
      const parts = Array.from({ length: field.components }, (_, i) => [field, i, `${field.name}, component ${i}`]);
      return field.components > 1 ? [[field, null, `${field.name}, magnitude`], ...parts] : [[field, 0, field.name]];
    });
    for (const [field, , name] of this.views) byId("view").append(element("option", withUnit(name, field.unit)));
    byId("view").onchange = () => (this.forget(), redraw());
    byId("ramp").style.background = `linear-gradient(to right, ${VIRIDIS.map((c) => `rgb(${c})`)})`;
    const canvas = byId("picture"), turn = (...by) => (this.scene?.turn(...by), redraw());
    canvas.onpointerdown = (event) => event.isTrusted && canvas.setPointerCapture(event.pointerId);
    canvas.onpointerleave = () => ((this.pointer = null), redraw());
    canvas.onpointermove = (event) => {
      this.pointer = [Math.floor(event.offsetX), Math.floor(event.offsetY)];
      if (event.buttons) turn(event.movementX / 120, event.movementY / 120, 1);
      else redraw();
    };
    canvas.onwheel = (event) => this.scene?.solid && (event.preventDefault(), turn(0, 0, Math.exp(-event.deltaY / 800)));
    this.forget();
  }

  // The colours span all that the run has reached, so that they do not flicker.
  forget() {
    this.reached = extent([]);
  }

  entries(field, coefficients) {
    const { modes, reference } = field, size = reference.length, sum = (field.sum ??= new Float64Array(size));
    if (field.summed?.every((x, k) => x === coefficients[k])) return sum;
    field.summed = coefficients;
    sum.set(reference);
    // Four modes at a time, since the sum's trips to memory cost more than the arithmetic.
    let k = 0;
    for (; k + 4 <= coefficients.length; k += 4) {
      const [a, b, c, d] = coefficients.subarray(k), first = k * size;
      for (let i = 0, j = first; i < size; i++, j++)
        sum[i] += a * modes[j] + b * modes[j + size] + c * modes[j + 2 * size] + d * modes[j + 3 * size];
    }
    for (; k < coefficients.length; k++) for (let i = 0; i < size; i++) sum[i] += coefficients[k] * modes[k * size + i];
    return sum;
  }

  values(field, component, coefficients) {
    const entries = this.entries(field, coefficients), count = field.components;
    if (count === 1) return entries;
    const values = (field.values ??= new Float64Array(entries.length / count));
    for (let i = 0; i < values.length; i++) {
      let squares = 0;
      for (let j = i * count; j < (i + 1) * count; j++) squares += entries[j] * entries[j];
      values[i] = component === null ? Math.sqrt(squares) : entries[i * count + component];
    }
    return values;
  }

  follow(shape, coefficients) {
    const position = this.fields.find((field) => field.moves), { points } = this.scene;
    const entries = position && this.entries(position, coefficients);
    if (entries?.length / position?.components !== points.length / 3) return;
    shape.axes.forEach((axis, j) => {
      for (let i = 0; i < points.length / 3; i++)
        points[3 * i + j] = (entries[i * position.components + axis] - shape.centre[axis]) / shape.radius;
    });
    this.scene.stale = true;
  }

  draw(coefficients) {
    const [field, component] = this.views[byId("view").selectedIndex], shape = this.shapes[field.shape];
    const values = this.values(field, component, coefficients), canvas = byId("picture");
    const present = extent(values);
    this.reached = extent(present.filter(Number.isFinite), this.reached);
    const range = widened(this.reached), digit = (range[1] - range[0]) / 1000;
    present.forEach((x, i) => write(byId(i ? "most" : "least"), x, digit));
    byId("skin").hidden = !(shape.solid && shape.corners);
    byId("legend").hidden = !shape.points;
    if (!shape.points) {
      const x = (shape.x ??= decoded(shape.along, Float64Array));
      [this.scene, byId("hint").textContent] = [null, `by ${shape.label}`];
      return plot(canvas, { x, y: values, across: widened(extent(x)), up: range });
    }
    const scene = (this.scenes[field.shape] ??= new Scene(canvas, shape));
    if (scene !== this.scene) [this.scene, scene.image] = [scene, null];
    this.follow(shape, coefficients);
    scene.draw(values, range);
    range.forEach((x, i) => write(byId(i ? "high" : "low"), x, digit));
    const under = this.pointer ? scene.valueAt(values, this.pointer[1] * canvas.width + this.pointer[0]) : NaN;
    byId("hint").textContent = !Number.isNaN(under) ? `${shown(under, digit)} under the pointer` : scene.solid ? "Drag to turn, scroll to zoom" : "";
  }
}
