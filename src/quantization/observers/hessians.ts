import { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { Feed } from '../../backends/runtime/session.js';
import { allFinite, sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Layer } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { concatRows } from '../../ir/graph/rows.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';
import { hasTokenRows } from '../../ir/operators.js';
import { addPositionsInput, createPatchPositions, PatchSampler } from './patches.js';
import type { Observer } from './run-observers.js';

/** GPTQ's Hessian: the sums of products of a layer's input patches, in blocks of neighbouring channels with all their taps. */
export interface Hessian {
  blockChannels: number;
  /** How many patches they were taken over. */
  rows: number;
  /** [channel][tap], summed. */
  sums: Float64Array;
  /** [block][channel and tap][channel and tap], summed. */
  products: Float32Array;
}

/** Holds sixteen channels of a 3×3 kernel. The time to round grows with it, and the gain hardly does. */
const MAX_BLOCK = 160;
/** The features of tokens are alike across a whole layer, so a Gemm on many rows gains from far wider blocks. */
const MAX_TOKEN_BLOCK = 2048;
/** Each patch costs a block's width for each input, and so does rounding for each weight. A huge model gets narrower blocks. */
const ROUNDING_BUDGET = 2 ** 35;
/** A covariance has settled on this many patches for each of its columns, and a mean on this many in all. */
const SETTLED = { perColumn: 32, least: 2048 };

type Inputs = Pick<Layer, 'groups' | 'groupInputs' | 'taps'>;

function blockChannelsFor({ groupInputs, taps }: Inputs, width: number): number {
  // Two channels whose weights are summed must be rounded in one block.
  const step = groupInputs % 2 ? 1 : 2;
  let channels = Math.max(step, Math.min(groupInputs, step * Math.floor(width / taps / step)));
  while (groupInputs % channels) channels -= step;
  return channels;
}

/** Of no patch yet, for a layer of a model with this many weights. */
export function createEmptyHessian(layer: Inputs, onTokens: boolean, weights: number): Hessian {
  const widest = Math.min(ROUNDING_BUDGET / weights, onTokens ? MAX_TOKEN_BLOCK : MAX_BLOCK);
  const blockChannels = blockChannelsFor(layer, widest);
  const inputs = layer.groupInputs * layer.groups * layer.taps;
  const products = new Float32Array(inputs * blockChannels * layer.taps);
  return { blockChannels, rows: 0, sums: new Float64Array(inputs), products };
}

/** Of a graph's outputs. */
type Names = Record<'shape' | 'sums' | 'products', string>;

/** Adds the outputs for some patches, given as [taps][patches][channels]. */
function addProducts(graph: Graph, patches: Value, { sums, products }: Hessian): Names {
  const size = products.length / sums.length;
  const flat = graph.op('Flatten', [patches], { axis: 2 });
  const columns = graph.op('Reshape', [graph.op('Transpose', [flat]), graph.ints([sums.length / size, size, -1])]);
  return {
    shape: graph.addOutput(graph.op('Shape', [patches])),
    sums: graph.addOutput(graph.op('ReduceSum', [columns, graph.ints([2])])),
    products: graph.addOutput(graph.op('MatMul', [columns, graph.op('Transpose', [columns], { perm: [0, 2, 1] })])),
  };
}

function accumulate(hessian: Hessian, results: Feed, names: Names): void {
  const sums = asFloats(results[names.sums]);
  const products = asFloats(results[names.products]);
  const total = hessian.products;
  const count = Number(results[names.shape].data[1]);
  if (!count || !allFinite(sums)) return;
  hessian.rows += count;
  for (let i = 0; i < sums.length; i++) hessian.sums[i] += sums[i];
  for (let i = 0; i < products.length; i++) total[i] += products[i];
}

/** A wide block's products are far larger than one sample's rows, so the rows wait until there are this many. */
export const HESSIAN_BATCH_ROWS = 512;

const LEAST_WAITING = 64;

/** From [taps][patches][channels] to [patches][channel and tap]. */
function asRows(graph: Graph, patches: Value, { taps }: Layer): Value {
  if (taps === 1) return graph.op('Flatten', [patches], { axis: 2 });
  return graph.op('Flatten', [graph.op('Transpose', [patches], { perm: [1, 2, 0] })], { axis: 1 });
}

interface Waiting {
  hessian: Hessian;
  output: string;
  rows: TensorData[];
}

export async function flushRowsIntoHessian(
  algebra: LinearAlgebra,
  { hessian, rows }: Omit<Waiting, 'output'>,
): Promise<void> {
  if (!rows.length) return;
  const joined = concatRows(rows.splice(0));
  const matrix = { rows: joined.dims[0], columns: joined.dims[1], values: asFloats(joined) };
  const blockSize = hessian.products.length / hessian.sums.length;
  const { sums, products } = await algebra.accumulateGram(matrix, blockSize, hessian.products);
  if (!allFinite(sums)) return;
  hessian.rows += matrix.rows;
  hessian.products.set(products);
  for (let i = 0; i < sums.length; i++) hessian.sums[i] += sums[i];
}

export class HessianObserver implements Observer {
  readonly hessians = new Map<string, Hessian>();
  readonly #outputs: { hessian: Hessian; names: Names }[] = [];
  readonly #waiting: Waiting[] = [];
  readonly #positions: string;

  readonly #algebra = new LinearAlgebra();

  constructor(
    graph: Graph,
    layers: readonly Layer[],
    private readonly samples: number,
  ) {
    const positions = addPositionsInput(graph);
    this.#positions = positions.name;
    const cutter = new PatchSampler(graph, positions);
    const weights = sum(layers.map(({ weight }) => weight.size));
    const byGemmInput = new Map<Value, Hessian>();
    for (const layer of layers) {
      const { node } = layer;
      const known = node.op === 'Gemm' ? byGemmInput.get(node.input) : undefined;
      const hessian =
        known ?? this.#attach(graph, layer, cutter, createEmptyHessian(layer, hasTokenRows(node), weights));
      if (hessian) this.hessians.set(node.id, hessian);
      if (hessian && node.op === 'Gemm') byGemmInput.set(node.input, hessian);
    }
  }

  #attach(graph: Graph, layer: Layer, cutter: PatchSampler, hessian: Hessian): Hessian | undefined {
    const { blockChannels } = hessian;
    const wanted = Math.max(SETTLED.least, SETTLED.perColumn * blockChannels * layer.taps);
    const patches = layer.taps <= 2 * MAX_BLOCK ? cutter.sample(layer, wanted / this.samples) : undefined;
    if (!patches) return undefined;
    if (blockChannels * layer.taps >= LEAST_WAITING)
      this.#waiting.push({ hessian, output: graph.addOutput(asRows(graph, patches, layer)), rows: [] });
    else this.#outputs.push({ hessian, names: addProducts(graph, patches, hessian) });
    return hessian;
  }

  createFeed(position: number): Feed {
    return { [this.#positions]: createPatchPositions(position) };
  }

  async observe(results: Feed): Promise<void> {
    for (const { hessian, names } of this.#outputs) accumulate(hessian, results, names);
    for (const waiting of this.#waiting) {
      const rows = results[waiting.output];
      if (rows.data.length) waiting.rows.push(rows);
      if (sum(waiting.rows.map(({ dims }) => dims[0])) >= HESSIAN_BATCH_ROWS)
        await flushRowsIntoHessian(this.#algebra, waiting);
    }
  }

  async finish(): Promise<void> {
    for (const waiting of this.#waiting) await flushRowsIntoHessian(this.#algebra, waiting);
    await this.#algebra.close();
  }
}
