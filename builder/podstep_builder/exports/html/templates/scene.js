// A field on its mesh. The mesh is rasterised only when the view changes, into the three values
// that each pixel blends. A frame then costs the same however many triangles there are.

const VIRIDIS = [[68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
                 [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37]];
const COLOURS = Uint32Array.from({ length: 256 }, (_, i) => {
  const place = (i * 8) / 255.01, k = Math.floor(place);
  const [red, green, blue] = VIRIDIS[k].map((x, j) => x + (place - k) * (VIRIDIS[k + 1][j] - x));
  return red | (green << 8) | (blue << 16);
});
// Out of 256. A face in the shade stays so bright that its colours still match the legend.
const FULL_LIGHT = 256, LEAST_LIGHT = 150;

// Math.min and Math.max are slower, since they look for NaN and for -0.
const lesser = (a, b) => (a < b ? a : b), greater = (a, b) => (a > b ? a : b);

class Scene {
  // `points` lie in the unit ball. Triangle t has the `corners` 3t to 3t + 2, whose values are at
  // the same places in `reads`. Without triangles, each point is a dot with a value of its own.
  constructor(canvas, shape) {
    this.canvas = canvas;
    this.points = decoded(shape.points, Float32Array);
    this.corners = decoded(shape.corners, Int32Array);
    this.reads = shape.reads ? decoded(shape.reads, Int32Array) : this.corners;
    this.seen = new Float32Array(this.points.length);
    this.solid = shape.solid;
    [this.yaw, this.pitch, this.zoom] = this.solid ? [-0.6, -0.95, 1] : [0, 0, 1];
  }

  turn(yaw, pitch, zoom) {
    if (!this.solid) return;
    this.yaw += yaw;
    this.pitch += pitch;
    this.zoom = Math.min(Math.max(this.zoom * zoom, 0.3), 30);
    this.stale = true;
  }

  // Fills `seen` with each point's column, row and nearness.
  project(width, height) {
    const { points, seen } = this;
    const [c, s, cp, sp] = [this.yaw, this.pitch].flatMap((a) => [Math.cos(a), Math.sin(a)]);
    let [across, up] = this.solid ? [1, 0.9] : [1e-6, 1e-6];
    for (let i = 0; !this.solid && i < points.length; i += 3) {
      across = Math.max(across, Math.abs(points[i]));
      up = Math.max(up, Math.abs(points[i + 1]));
    }
    const scale = 0.48 * this.zoom * Math.min(width / across, height / up);
    for (let i = 0; i < points.length; i += 3) {
      const y = s * points[i] + c * points[i + 1];
      seen[i] = width / 2 + scale * (c * points[i] - s * points[i + 1]);
      seen[i + 1] = height / 2 - scale * (cp * y - sp * points[i + 2]);
      seen[i + 2] = scale * (sp * y + cp * points[i + 2]);
    }
  }

  rasterise(width, height) {
    if (this.image?.width !== width || this.image.height !== height) {
      const size = width * height;
      Object.assign(this.canvas, { width, height });
      this.image = new ImageData(width, height);
      this.blended = new Int32Array(3 * size);
      this.shares = new Float32Array(2 * size);
      this.light = new Uint16Array(size);
      this.depth = new Float32Array(size);
    }
    this.light.fill(0);
    this.depth.fill(-Infinity);
    this.project(width, height);
    if (this.corners.length) this.fillTriangles(width, height);
    else this.fillDots(width, height);
    this.stale = false;
  }

  fillTriangles(width, height) {
    const { seen, corners, reads, blended, shares, light, depth, solid } = this;
    for (let t = 0; t < corners.length; t += 3) {
      const a = 3 * corners[t], b = 3 * corners[t + 1], c = 3 * corners[t + 2];
      const y = seen[a + 1], by = seen[b + 1] - y, cy = seen[c + 1] - y;
      const top = Math.ceil(greater(y + lesser(lesser(by, cy), 0), 0)) | 0;
      const foot = Math.floor(lesser(y + greater(greater(by, cy), 0), height - 1)) | 0;
      // In a fine mesh, most triangles hold no pixel's centre.
      if (top > foot) continue;
      const x = seen[a], bx = seen[b] - x, cx = seen[c] - x, area = bx * cy - by * cx;
      const left = Math.ceil(greater(x + lesser(lesser(bx, cx), 0), 0)) | 0;
      const right = Math.floor(lesser(x + greater(greater(bx, cx), 0), width - 1)) | 0;
      if (left > right || !area) continue;
      const z = seen[a + 2], bz = seen[b + 2] - z, cz = seen[c + 2] - z, inverse = 1 / area;
      const slopeX = (bz * cy - by * cz) * inverse, slopeY = (bx * cz - bz * cx) * inverse;
      // The light comes from above the viewer, and a little from the left.
      const facing = greater(0.25 * slopeX + 0.6 * slopeY + 0.76, 0) / Math.sqrt(1 + slopeX * slopeX + slopeY * slopeY);
      const lit = solid ? LEAST_LIGHT + (FULL_LIGHT - LEAST_LIGHT) * facing : FULL_LIGHT;
      for (let row = top; row <= foot; row++)
        for (let column = left; column <= right; column++) {
          const u = ((column - x) * cy - (row - y) * cx) * inverse, v = ((row - y) * bx - (column - x) * by) * inverse;
          const pixel = row * width + column, near = z + u * bz + v * cz;
          // The slack closes the cracks that rounding leaves between neighbours.
          if (u < -1e-4 || v < -1e-4 || u + v > 1.0001 || near <= depth[pixel]) continue;
          depth[pixel] = near;
          light[pixel] = lit;
          shares[2 * pixel] = u;
          shares[2 * pixel + 1] = v;
          for (let k = 0; k < 3; k++) blended[3 * pixel + k] = reads[t + k];
        }
    }
  }

  // Each dot is a cone that points at the viewer, so a flat cloud becomes its Voronoi diagram.
  fillDots(width, height) {
    const { seen, blended, light, depth } = this, count = seen.length / 3;
    const reach = Math.min(Math.ceil((0.7 * this.zoom * height) / Math.sqrt(count)), 24), cone = [];
    for (let down = -reach; down <= reach; down++)
      for (let along = -reach; along <= reach; along++)
        if (Math.hypot(down, along) <= reach) cone.push(down, along, Math.hypot(down, along));
    for (let i = 0; i < count; i++) {
      const x = Math.floor(seen[3 * i] + 0.5) | 0, y = Math.floor(seen[3 * i + 1] + 0.5) | 0;
      for (let k = 0; k < cone.length; k += 3) {
        const row = (y + cone[k]) | 0, column = (x + cone[k + 1]) | 0;
        const pixel = row * width + column, near = seen[3 * i + 2] - cone[k + 2];
        if (row < 0 || row >= height || column < 0 || column >= width || near <= depth[pixel]) continue;
        depth[pixel] = near;
        light[pixel] = FULL_LIGHT;
        blended[3 * pixel] = blended[3 * pixel + 1] = blended[3 * pixel + 2] = i;
      }
    }
  }

  valueAt(values, pixel) {
    if (!this.light[pixel]) return NaN;
    const { blended, shares } = this, k = 3 * pixel, first = values[blended[k]];
    return first + shares[2 * pixel] * (values[blended[k + 1]] - first) + shares[2 * pixel + 1] * (values[blended[k + 2]] - first);
  }

  draw(values, [low, high]) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !height) return;
    if (this.stale || this.image?.width !== width || this.image.height !== height) this.rasterise(width, height);
    this.colour(new Int32Array(this.image.data.buffer).fill(0), values, low, 255 / (high - low));
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
  }

  // A pixel's bytes are red, green, blue and opacity, from the lowest. One product dims red and blue.
  colour(pixels, values, low, gain) {
    const { light } = this;
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      const lit = light[pixel];
      if (!lit) continue;
      const value = this.valueAt(values, pixel);
      if (Number.isNaN(value)) continue;
      const colour = COLOURS[lesser(greater((value - low) * gain, 0), 255) | 0];
      pixels[pixel] = (255 << 24) | ((Math.imul(colour & 0xff00ff, lit) >>> 8) & 0xff00ff) | ((((colour & 0xff00) * lit) >>> 8) & 0xff00);
    }
  }
}
