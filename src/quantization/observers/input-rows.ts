import { type LinearAlgebra, withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { type Runner, withSessions } from '../../backends/runtime/session.js';
import { allFinite } from '../../common/math.js';
import { once } from '../../common/once.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, Tensor } from '../../ir/graph/tensor.js';
import { openBodies, replaceBodies } from '../../ir/onnx/bodies.js';
import {
  countMatrixWeights,
  findMatrixUses,
  MatrixMap,
  type ModelMatrix,
  type WeightMatrix,
} from '../../passes/patterns/weight-matrices.js';
import { capMassiveActivations, computeSquaredNorm } from '../transforms/dynamic/activation-transforms.js';
import { createEmptyHessian, flushRowsIntoHessian, HESSIAN_BATCH_ROWS, type Hessian } from './hessians.js';

/** Enough to tell each channel's mean and spread to within a tenth. */
const KEPT_ROWS = 128;

/** Rounding fits the rows behind its Hessian closely, so one in this many is left out of them to show its error. */
const HELD_OUT_STEP = 37;

/** Rows at even steps from a stream of unknown length. It holds between one and two times `KEPT_ROWS`. */
class RowSample {
  rows: Float32Array[] = [];
  readonly heldOut: Float32Array[] = [];
  /** The row with the most energy. Such rows are rare, and set the range for all that are read with them. */
  largestRow?: Float32Array;
  #mostEnergy = 0;
  #seen = 0;

  #offered = 0;
  #step = 1;
  readonly #waiting: Float32Array[] = [];

  /** With `hessian`, it takes those of many more rows too. */
  constructor(readonly hessian?: Hessian) {}

  /** Adds the rows that wait to the Hessian, if there are at least this many. */
  async settle(algebra: LinearAlgebra, least: number): Promise<void> {
    if (!this.hessian || this.#waiting.length < least) return;
    const rows = capMassiveActivations(this.#waiting.splice(0)).map((data) => ({
      type: 'float32' as const,
      dims: [1, data.length],
      data,
    }));
    await flushRowsIntoHessian(algebra, { hessian: this.hessian, rows });
  }

  add(values: Float32Array, width: number): void {
    const stride = width * Math.ceil(values.length / width / HESSIAN_BATCH_ROWS);
    for (let at = 0; this.hessian && at < values.length; at += stride) {
      const row = values.slice(at, at + width);
      const isHeld = ++this.#offered % HELD_OUT_STEP === 0 && this.heldOut.length < KEPT_ROWS && allFinite(row);
      (isHeld ? this.heldOut : this.#waiting).push(row);
    }
    for (let at = 0; at < values.length; at += width) {
      const energy = computeSquaredNorm(values.subarray(at, at + width));
      if (energy > this.#mostEnergy && energy < Infinity)
        [this.largestRow, this.#mostEnergy] = [values.slice(at, at + width), energy];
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
  matrices: WeightMatrix[];
}

function noRows(graph: Graph, { matrices }: Tap): Value {
  return graph.op('Identity', [graph.constant(Tensor.from('float32', [], [0, matrices[0].inputs]))]);
}

/** An If gives out the rows of both its branches, and none for the branch that did not run. */
function tapsIn(graph: Graph): Tap[] {
  const byInput = new Map<Value, WeightMatrix[]>();
  for (const { node, matrix, isLookup: looksUp } of findMatrixUses(graph))
    if (!looksUp) byInput.set(node.input, [...(byInput.get(node.input) ?? []), matrix]);
  const taps = [...byInput].map(([x, matrices]) => ({
    rows: graph.op('Flatten', [x], { axis: -1 }, 'rows'),
    matrices,
  }));

  for (const node of graph.nodes().filter(({ op }) => op === 'If')) {
    const bodies = openBodies(graph, node);
    const inner = bodies.flatMap((owner) => tapsIn(owner).map((tap) => ({ owner, tap })));
    for (const { owner, tap } of inner)
      for (const body of bodies) body.addOutput(body === owner ? tap.rows : noRows(body, tap));
    const made = replaceBodies(graph, node, bodies);
    for (const { tap } of inner) {
      const rows = graph.createValue('rows');
      made.setOutput(made.outputs.length, rows);
      taps.push({ rows, matrices: tap.matrices });
    }
  }
  return taps;
}

/** The rows that each matrix multiplied. There are none for one in a Loop or a Scan, or in a branch that never ran. */
export type InputRowsByMatrix = MatrixMap<RowSample>;

export interface InputRowRequest {
  /** The matrices to watch. */
  matrices: readonly ModelMatrix[];
  withHessians: boolean;
  /** Uses the model, through one runner for each of its graphs. */
  runModel(runners: readonly Runner[]): Promise<void>;
}

/** Samples the rows that each matrix multiplies, while a model is in use. */
export async function observeInputRows(
  graphs: readonly Graph[],
  { matrices, withHessians, runModel: exercise }: InputRowRequest,
): Promise<InputRowsByMatrix> {
  const seen: InputRowsByMatrix = new MatrixMap();
  const watched = new MatrixMap<boolean>();
  for (const { matrix } of matrices) watched.set(matrix, true);
  const sampleFor = ({ inputs }: WeightMatrix): RowSample =>
    new RowSample(
      withHessians
        ? createEmptyHessian({ groups: 1, groupInputs: inputs, taps: 1 }, true, countMatrixWeights(matrices))
        : undefined,
    );
  const probed = graphs.map((graph) => graph.clone());
  const outputs = probed.map((graph) =>
    tapsIn(graph)
      .filter((tap) => watched.get(tap.matrices[0]))
      .map(({ rows, matrices: own }) => {
        const shared = once(() => sampleFor(own[0]));
        const samples = new Set(own.map((matrix) => seen.get(matrix) ?? seen.set(matrix, shared())));
        return { name: graph.addOutput(rows), width: own[0].inputs, samples };
      }),
  );
  await withLinearAlgebra(async (algebra) => {
    const watching = (session: Runner, part: number): Runner => ({
      async run(feed) {
        const results = await session.run(feed);
        for (const { name, width, samples } of outputs[part]) {
          for (const sample of samples) {
            sample.add(asFloats(results[name]), width);
            await sample.settle(algebra, HESSIAN_BATCH_ROWS);
          }
        }
        for (const { name } of outputs[part]) delete results[name];
        return results;
      },
    });
    await withSessions(probed, {}, (sessions) => exercise(sessions.map(watching)));
    for (const sample of outputs.flat().flatMap(({ samples }) => [...samples])) await sample.settle(algebra, 1);
  });
  return seen;
}
