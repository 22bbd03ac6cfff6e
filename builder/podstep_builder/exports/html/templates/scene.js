// A field on its mesh. The mesh is rasterised only when the view changes, into the three values
// that each pixel blends. A frame then costs the same however many triangles there are.

const VIRIDIS = [[68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
                 [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37]];
const COLOURS = Uint8Array.from({ length: 768 }, (_, i) => {
  const place = (Math.floor(i / 3) * 8) / 255.01, k = Math.floor(place);
  return VIRIDIS[k][i % 3] + (place - k) * (VIRIDIS[k + 1][i % 3] - VIRIDIS[k][i % 3]);
});

class Scene {
  // `points` lie in the unit ball. Triangle t has the `corners` 3t to 3t + 2, whose values are at
  // the same places in `reads`. Without triangles, each point is a dot with a value of its own.
  constructor(canvas, shape) {
    this.canvas = canvas;
    this.points = decoded(shape.points, Float32Array);
    this.corners = decoded(shape.corners, Int32Array);
    this.reads = shape.reads ? decoded(shape.reads, Int32Array) : this.corners;
    this.solid = shape.solid;
    [this.yaw, this.pitch, this.zoom] = this.solid ? [-0.6, -1.1, 1] : [0, 0, 1];
  }

  turn(yaw, pitch, zoom) {
    this.yaw += this.solid * yaw;
    this.pitch += this.solid * pitch;
    this.zoom = Math.min(Math.max(this.zoom * zoom, 0.3), 30);
    this.stale = true;
  }

  projected(width, height) {
    const { points } = this, seen = new Float32Array(points.length);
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
    return seen;
  }

  rasterise(width, height) {
    const size = width * height, seen = this.projected(width, height), { corners, reads } = this;
    if (this.image?.width !== width || this.image.height !== height) {
      Object.assign(this.canvas, { width, height });
      this.image = new ImageData(width, height);
      this.blended = new Int32Array(3 * size);
      this.shares = new Float32Array(3 * size);
      this.light = new Float32Array(size);
    }
    const { blended, shares, light } = this, depth = new Float32Array(size).fill(-Infinity);
    const put = (pixel, z, a, b, c, u, v, lit) => {
      if (z <= depth[pixel]) return;
      depth[pixel] = z, light[pixel] = lit, shares[3 * pixel] = u, shares[3 * pixel + 1] = v;
      blended[3 * pixel] = a, blended[3 * pixel + 1] = b, blended[3 * pixel + 2] = c;
    };
    light.fill(0);
    for (let t = 0; t < corners.length; t += 3) {
      const a = 3 * corners[t], b = 3 * corners[t + 1], c = 3 * corners[t + 2], x = seen[a], y = seen[a + 1];
      const bx = seen[b] - x, by = seen[b + 1] - y, bz = seen[b + 2] - seen[a + 2];
      const cx = seen[c] - x, cy = seen[c + 1] - y, cz = seen[c + 2] - seen[a + 2];
      const area = bx * cy - by * cx, nx = by * cz - bz * cy, ny = bz * cx - bx * cz;
      const lit = 0.55 + (0.45 * Math.abs(area)) / Math.sqrt(area * area + nx * nx + ny * ny);
      const right = Math.min(x + Math.max(0, bx, cx), width - 1), foot = Math.min(y + Math.max(0, by, cy), height - 1);
      for (let row = Math.max(Math.ceil(y + Math.min(0, by, cy)), 0); area && row <= foot; row++)
        for (let column = Math.max(Math.ceil(x + Math.min(0, bx, cx)), 0); column <= right; column++) {
          const u = ((column - x) * cy - (row - y) * cx) / area, v = ((row - y) * bx - (column - x) * by) / area;
          if (u < -1e-4 || v < -1e-4 || u + v > 1.0001) continue;
          put(row * width + column, seen[a + 2] + u * bz + v * cz, reads[t], reads[t + 1], reads[t + 2], u, v, lit);
        }
    }
    const reach = Math.min(Math.ceil((0.7 * this.zoom * height) / Math.sqrt(seen.length / 3)), 24);
    for (let i = 0; !corners.length && i < seen.length / 3; i++) {
      const x = Math.round(seen[3 * i]), y = Math.round(seen[3 * i + 1]);
      for (let row = Math.max(y - reach, 0); row <= y + reach && row < height; row++)
        for (let column = Math.max(x - reach, 0); column <= x + reach && column < width; column++) {
          const distance = Math.sqrt((row - y) ** 2 + (column - x) ** 2);
          if (distance <= reach) put(row * width + column, seen[3 * i + 2] - distance, i, i, i, 0, 0, 1);
        }
    }
    this.stale = false;
  }

  valueAt(values, pixel) {
    if (!this.light[pixel]) return NaN;
    const { blended, shares } = this, k = 3 * pixel, first = values[blended[k]];
    return first + shares[k] * (values[blended[k + 1]] - first) + shares[k + 1] * (values[blended[k + 2]] - first);
  }

  draw(values, [low, high]) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !height) return;
    if (this.stale || this.image?.width !== width || this.image.height !== height) this.rasterise(width, height);
    const { data } = this.image, { light } = this, gain = 255 / (high - low);
    for (let pixel = 0; pixel < light.length; pixel++) {
      const value = this.valueAt(values, pixel);
      data[4 * pixel + 3] = Number.isNaN(value) ? 0 : 255;
      if (Number.isNaN(value)) continue;
      const colour = 3 * (Math.min(Math.max((value - low) * gain, 0), 255) | 0);
      for (let k = 0; k < 3; k++) data[4 * pixel + k] = (COLOURS[colour + k] * light[pixel]) | 0;
    }
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
  }
}
