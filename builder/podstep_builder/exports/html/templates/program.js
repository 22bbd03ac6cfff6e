// The operations of a program, in float64. Each writes its value into `out`.

function decoded(text, Type) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new Type(bytes.buffer);
}

const FUNCTIONS = {
  tanh: Math.tanh,
  elu: (x) => (x > 0 ? x : Math.expm1(x)),
  relu: (x) => Math.max(x, 0),
  clip: (x) => Math.min(Math.max(x, -1), 1),
  heaviside: (x) => (x >= 0 ? 1 : 0),
  exp: Math.exp,
  log: Math.log,
  reciprocal: (x) => 1 / x,
  sqrt: Math.sqrt,
};

// out += left @ right, where left has `inner` columns.
function addProduct(out, left, right, inner) {
  const columns = right.length / inner;
  for (let i = 0; i < left.length; i++) {
    const factor = left[i], to = Math.floor(i / inner) * columns, from = (i % inner) * columns;
    for (let j = 0; j < columns; j++) out[to + j] += factor * right[from + j];
  }
}

function fill(out, entry) {
  for (let i = 0; i < out.length; i++) out[i] = entry(i);
}

const OPERATIONS = {
  Port: (out, operands, own, ports) => out.set(ports[own.name]),
  Affine(out, [bias, ...pairs]) {
    out.set(bias);
    for (let k = 0; k < pairs.length; k += 2) addProduct(out, pairs[k], pairs[k + 1], pairs[k].length);
  },
  MatMul: (out, [left, right], own) => addProduct(out.fill(0), left, right, own.inner),
  Add: (out, [a, b]) => fill(out, (i) => a[i] + b[i]),
  Multiply: (out, [a, b]) => fill(out, (i) => a[i] * b[i]),
  Map: (out, [x], own) => fill(out, (i) => FUNCTIONS[own.function](x[i])),
  Take(out, operands, own) {
    own.joined ??= new Float64Array(operands.reduce((sum, x) => sum + x.length, 0));
    operands.reduce((first, x) => (own.joined.set(x, first), first + x.length), 0);
    fill(out, (i) => own.joined[own.indices[i]]);
  },
  Maximum: (out, [x]) => out.fill(x.reduce((a, b) => Math.max(a, b))),
  Wave: (out, [[k]], own) =>
    fill(out, (i) => Math.sin(2 * Math.PI * (((k * own.frequencies[i]) % 1) + own.phases[i]))),
  Lookup(out, [[k]], own) {
    const row = Math.min(Math.max(k, 0), own.table.length / out.length - 1);
    fill(out, (i) => own.table[row * out.length + i]);
  },
};

class Program {
  constructor(stored) {
    const numbers = decoded(stored.numbers, Float64Array), indices = decoded(stored.indices, Int32Array);
    const values = [];
    this.hoisted = [];
    this.rest = [];
    stored.operations.forEach((entry, i) => {
      const own = {};
      for (const [name, x] of Object.entries(entry)) {
        const array = name === "indices" ? indices : numbers;
        own[name] = x.shape ? array.subarray(x.first, x.first + x.shape.reduce((a, b) => a * b)) : x;
      }
      values.push(own.values ?? new Float64Array(stored.widths[i]));
      if (own.values) return;
      const operands = entry.operands.map((k) => values[k]), apply = OPERATIONS[entry.operation];
      (stored.hoisted[i] ? this.hoisted : this.rest).push((ports) => apply(values[i], operands, own, ports));
    });
    this.results = Object.fromEntries(Object.entries(stored.results).map(([name, i]) => [name, values[i]]));
  }

  // Computes all that depends on the scaled parameters alone.
  hoist(parameters) {
    for (const operation of this.hoisted) operation({ parameters });
  }

  // Returns the results, which the next call overwrites.
  run(ports) {
    for (const operation of this.rest) operation(ports);
    return this.results;
  }
}
