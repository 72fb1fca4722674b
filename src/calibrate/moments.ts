import type { Graph } from '../graph/graph.js';
import type { Layer } from '../graph/layer.js';
import type { Value } from '../graph/node.js';
import { asFloats } from '../graph/tensor.js';
import type { Feed } from '../runtime/session.js';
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

export class MomentsProbe implements Probe {
  readonly moments = new Map<string, Moments>();
  readonly #outputs: { moments: Moments; sums: string; products: string; shape: string }[] = [];
  readonly #positions: string;

  constructor(graph: Graph, layers: readonly Layer[]) {
    const positions = addPositionsInput(graph);
    this.#positions = positions.name;
    const cutter = new PatchCutter(graph, positions);
    const affordable = ROUNDING_BUDGET / layers.reduce((sum, { weight }) => sum + weight.size, 0);
    const byGemmInput = new Map<Value, Moments>();
    for (const layer of layers) {
      const isGemm = layer.node.op === 'Gemm';
      const known = isGemm ? byGemmInput.get(layer.node.input) : undefined;
      if (known) {
        this.moments.set(layer.node.id, known);
        continue;
      }
      const cut = layer.taps <= 2 * MAX_BLOCK ? cutter.cut(layer) : undefined;
      if (!cut) continue;
      const blockChannels = blockChannelsFor(
        layer,
        Math.min(affordable, hasTokenRows(layer.node) ? MAX_TOKEN_BLOCK : MAX_BLOCK),
      );
      const size = blockChannels * layer.taps;
      const blocks = (layer.groupInputs * layer.groups) / blockChannels;
      const flat = graph.op('Flatten', [cut], { axis: 2 });
      const columns = graph.op('Reshape', [graph.op('Transpose', [flat]), graph.ints([blocks, size, -1])]);
      const moments = {
        blockChannels,
        rows: 0,
        sums: new Float64Array(blocks * size),
        products: new Float32Array(blocks * size * size),
      };
      this.moments.set(layer.node.id, moments);
      if (isGemm) byGemmInput.set(layer.node.input, moments);
      this.#outputs.push({
        moments,
        shape: graph.addOutput(graph.op('Shape', [cut])),
        sums: graph.addOutput(graph.op('ReduceSum', [columns, graph.ints([2])])),
        products: graph.addOutput(graph.op('MatMul', [columns, graph.op('Transpose', [columns], { perm: [0, 2, 1] })])),
      });
    }
  }

  feed(position: number): Feed {
    return { [this.#positions]: patchPositions(position) };
  }

  take(results: Feed): void {
    for (const { moments, ...names } of this.#outputs) {
      const sums = asFloats(results[names.sums]);
      const products = asFloats(results[names.products]);
      const total = moments.products;
      const count = Number(results[names.shape].data[1]);
      if (!count || !sums.every(Number.isFinite)) continue;
      moments.rows += count;
      for (let i = 0; i < sums.length; i++) moments.sums[i] += sums[i];
      for (let i = 0; i < products.length; i++) total[i] += products[i];
    }
  }
}
