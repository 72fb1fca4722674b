import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import { asFloats, Tensor } from '../graph/tensor.js';
import { bodiesOf, replaceBodies } from '../onnx/bodies.js';
import type { Feed } from '../runtime/session.js';
import { allFinite } from '../support/math.js';
import { ByMatrix, type Matrix, matrixUses } from './uses.js';

/** Enough to tell each channel's mean and spread to within a tenth. */
const KEPT_ROWS = 128;

/** Rows at even steps from a stream of unknown length. It holds between one and two times `KEPT_ROWS`. */
class RowSample {
  rows: Float32Array[] = [];
  #seen = 0;
  #step = 1;

  add(values: Float32Array, width: number): void {
    for (let at = 0; at < values.length; at += width) {
      if (this.#seen++ % this.#step) continue;
      const row = values.slice(at, at + width);
      if (allFinite(row)) this.rows.push(row);
      if (this.rows.length < 2 * KEPT_ROWS) continue;
      this.rows = this.rows.filter((_, index) => index % 2 === 0);
      this.#step *= 2;
    }
  }
}

/** A tensor of rows, and the matrices that multiply it. */
interface Tap {
  rows: Value;
  matrices: Matrix[];
}

function noRows(graph: Graph, { matrices }: Tap): Value {
  return graph.op('Identity', [graph.constant(Tensor.from('float32', [], [0, matrices[0].inputs]))]);
}

/** An If gives out the rows of both its branches, and none for the branch that did not run. */
function tapsIn(graph: Graph): Tap[] {
  const byInput = new Map<Value, Matrix[]>();
  for (const { node, matrix, looksUp } of matrixUses(graph))
    if (!looksUp) byInput.set(node.input, [...(byInput.get(node.input) ?? []), matrix]);
  const taps = [...byInput].map(([x, matrices]) => ({
    rows: graph.op('Flatten', [x], { axis: -1 }, 'rows'),
    matrices,
  }));

  for (const node of graph.nodes().filter(({ op }) => op === 'If')) {
    const bodies = bodiesOf(graph, node);
    const inner = bodies.flatMap((owner) => tapsIn(owner).map((tap) => ({ owner, tap })));
    for (const { owner, tap } of inner)
      for (const body of bodies) body.addOutput(body === owner ? tap.rows : noRows(body, tap));
    const made = replaceBodies(graph, node, bodies);
    for (const { tap } of inner) {
      const rows = graph.fresh('rows');
      made.setOutput(made.outputs.length, rows);
      taps.push({ rows, matrices: tap.matrices });
    }
  }
  return taps;
}

/** Samples the rows that each matrix multiplies, while a model is in use. */
export class RowProbe {
  /** The model, with more outputs. */
  readonly graph: Graph;
  readonly #samples = new ByMatrix<RowSample>();
  readonly #outputs: { name: string; width: number; samples: Set<RowSample> }[] = [];

  constructor(model: Graph, taps = true) {
    this.graph = model.clone();
    for (const { rows, matrices } of taps ? tapsIn(this.graph) : []) {
      const shared = new RowSample();
      const samples = matrices.map((matrix) => this.#samples.get(matrix) ?? this.#samples.set(matrix, shared));
      this.#outputs.push({ name: this.graph.addOutput(rows), width: matrices[0].inputs, samples: new Set(samples) });
    }
  }

  /** Takes the rows from one run's results. */
  collect(results: Feed): void {
    for (const { name, width, samples } of this.#outputs)
      for (const sample of samples) sample.add(asFloats(results[name]), width);
  }

  /** None, for a matrix in a Loop or a Scan, or in a branch that never ran. */
  rowsOf(matrix: Matrix): readonly Float32Array[] {
    return this.#samples.get(matrix)?.rows ?? [];
  }
}
