import { Graph } from '../graph/graph.js';
import type { Layer } from '../graph/layer.js';
import type { Value } from '../graph/node.js';
import { joinRows } from '../graph/rows.js';
import type { TensorData } from '../graph/tensor.js';
import { asFloats } from '../graph/tensor.js';
import type { Feed } from '../runtime/session.js';
import { withSession } from '../runtime/session.js';
import { allFinite, sum } from '../support/math.js';
import { hasTokenRows } from '../targets/operators.js';
import type { Probe } from './gather.js';
import { addPositionsInput, PatchCutter, patchPositions } from './patches.js';

/** The first two moments of a layer's input patches, in blocks of neighbouring channels with all their taps. */
export interface Moments {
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
/** Rounding costs half a block's width for each weight. Narrower blocks keep a huge model within this many steps. */
const ROUNDING_BUDGET = 2 ** 34;

function blockChannelsFor({ groupInputs, taps }: Layer, width: number): number {
  let channels = Math.max(1, Math.min(groupInputs, Math.floor(width / taps)));
  while (groupInputs % channels) channels--;
  return channels;
}

/** Of a graph's outputs. */
type Names = Record<'shape' | 'sums' | 'products', string>;

/** Adds the outputs for some patches, given as [taps][patches][channels]. */
function addProducts(graph: Graph, patches: Value, { sums, products }: Moments): Names {
  const size = products.length / sums.length;
  const flat = graph.op('Flatten', [patches], { axis: 2 });
  const columns = graph.op('Reshape', [graph.op('Transpose', [flat]), graph.ints([sums.length / size, size, -1])]);
  return {
    shape: graph.addOutput(graph.op('Shape', [patches])),
    sums: graph.addOutput(graph.op('ReduceSum', [columns, graph.ints([2])])),
    products: graph.addOutput(graph.op('MatMul', [columns, graph.op('Transpose', [columns], { perm: [0, 2, 1] })])),
  };
}

function accumulate(moments: Moments, results: Feed, names: Names): void {
  const sums = asFloats(results[names.sums]);
  const products = asFloats(results[names.products]);
  const total = moments.products;
  const count = Number(results[names.shape].data[1]);
  if (!count || !allFinite(sums)) return;
  moments.rows += count;
  for (let i = 0; i < sums.length; i++) moments.sums[i] += sums[i];
  for (let i = 0; i < products.length; i++) total[i] += products[i];
}

/** A wide block's products are far larger than one sample's rows, so the rows wait until there are this many. */
const ROWS_AT_ONCE = 1024;

interface Waiting {
  moments: Moments;
  output: string;
  rows: TensorData[];
}

async function multiplyWaiting({ moments, rows }: Waiting): Promise<void> {
  if (!rows.length) return;
  const joined = joinRows(rows.splice(0));
  const graph = new Graph(13);
  const dims = [1, ...joined.dims];
  const names = addProducts(graph, graph.addInput('rows', { type: 'float32', dims }), moments);
  accumulate(moments, await withSession(graph, {}, (session) => session.run({ rows: { ...joined, dims } })), names);
}

export class MomentsProbe implements Probe {
  readonly moments = new Map<string, Moments>();
  readonly #outputs: { moments: Moments; names: Names }[] = [];
  readonly #waiting: Waiting[] = [];
  readonly #positions: string;

  constructor(graph: Graph, layers: readonly Layer[]) {
    const positions = addPositionsInput(graph);
    this.#positions = positions.name;
    const cutter = new PatchCutter(graph, positions);
    const affordable = ROUNDING_BUDGET / sum(layers.map(({ weight }) => weight.size));
    const byGemmInput = new Map<Value, Moments>();
    for (const layer of layers) {
      const { node } = layer;
      const known = node.op === 'Gemm' ? byGemmInput.get(node.input) : undefined;
      const moments =
        known ??
        this.#attach(graph, layer, cutter, Math.min(affordable, hasTokenRows(node) ? MAX_TOKEN_BLOCK : MAX_BLOCK));
      if (moments) this.moments.set(node.id, moments);
      if (moments && node.op === 'Gemm') byGemmInput.set(node.input, moments);
    }
  }

  #attach(graph: Graph, layer: Layer, cutter: PatchCutter, width: number): Moments | undefined {
    const patches = layer.taps <= 2 * MAX_BLOCK ? cutter.cut(layer) : undefined;
    if (!patches) return undefined;
    const blockChannels = blockChannelsFor(layer, width);
    const inputs = layer.groupInputs * layer.groups * layer.taps;
    const moments = {
      blockChannels,
      rows: 0,
      sums: new Float64Array(inputs),
      products: new Float32Array(inputs * blockChannels * layer.taps),
    };
    if (blockChannels > MAX_BLOCK)
      this.#waiting.push({ moments, output: graph.addOutput(graph.op('Flatten', [patches], { axis: 2 })), rows: [] });
    else this.#outputs.push({ moments, names: addProducts(graph, patches, moments) });
    return moments;
  }

  feed(position: number): Feed {
    return { [this.#positions]: patchPositions(position) };
  }

  async take(results: Feed): Promise<void> {
    for (const { moments, names } of this.#outputs) accumulate(moments, results, names);
    for (const waiting of this.#waiting) {
      const rows = results[waiting.output];
      if (rows.data.length && allFinite(asFloats(rows))) waiting.rows.push(rows);
      if (sum(waiting.rows.map(({ dims }) => dims[0])) >= ROWS_AT_ONCE) await multiplyWaiting(waiting);
    }
  }

  async finish(): Promise<void> {
    for (const waiting of this.#waiting) await multiplyWaiting(waiting);
  }
}
