/**
 * The observer that collects each layer's Hessian, Σ x·xᵀ over its inputs x, for GPTQ, and Σ x for bias correction.
 *
 * Each x is a *patch*: the vector of input values from which one output position is computed, with every input channel
 * at every *tap* (kernel position). For a Gemm, that is one row of its input. Only the diagonal blocks of the Hessian
 * are kept, which bounds memory and GPTQ's time. A block's *size* is its number of rows: input channels × taps.
 */

import { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { NamedTensors } from '../../backends/runtime/session.js';
import { allFinite, sum } from '../../common/math.js';
import { concatAlongFirstAxis } from '../../ir/graph/concat.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Layer } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';
import { isGemmOverTokens } from '../../ir/operators.js';
import { HESSIAN_DEFAULTS } from './defaults.js';
import { addPositionsInput, createPatchPositions, PatchSampler } from './patches.js';
import type { Observer } from './run-observers.js';

/** The block-diagonal Hessian of one layer, as running sums. */
export interface Hessian {
  /** The number of consecutive input channels in one block. A block holds all the taps of its channels. */
  channelsPerBlock: number;
  /** The number of patches that have been summed. */
  patchCount: number;
  /** Σ x, as [channel][tap]. */
  sums: Float64Array;
  /** Σ x·xᵀ within each block, as [block][channel and tap][channel and tap]. */
  products: Float32Array;
}

/** The number of patches that are buffered before their products are added to a Hessian with wide blocks. */
export const PATCHES_PER_HESSIAN_BATCH = 512;

/**
 * With blocks of at least this size, patches are buffered and multiplied in batches. A narrower block's products are
 * computed inside the observed graph, on each sample. A wider block's products would be far larger than the patches
 * themselves.
 */
const MIN_BUFFERED_BLOCK_SIZE = 64;

/** The shape of a layer's input: its Conv groups, the input channels of each, and the taps. */
type InputShape = Pick<Layer, 'groups' | 'inputChannelsPerGroup' | 'kernelPositions'>;

/**
 * Returns the largest divisor of a Conv group's input channel count that gives a block of at most `maxBlockSize`. The
 * divisor is even if the count is. If no such divisor fits, returns 2 for an even count and 1 for an odd count.
 */
function chooseChannelsPerBlock({ inputChannelsPerGroup, kernelPositions }: InputShape, maxBlockSize: number): number {
  // x64 kernels without VNNI add the products of channels 2k and 2k + 1 in an int16 that can saturate. GPTQ limits
  // those two weights jointly, so they must be in the same block.
  const multiple = inputChannelsPerGroup % 2 ? 1 : 2;
  let channels = Math.max(
    multiple,
    Math.min(inputChannelsPerGroup, multiple * Math.floor(maxBlockSize / kernelPositions / multiple)),
  );
  while (inputChannelsPerGroup % channels) channels -= multiple;
  return channels;
}

/**
 * Creates a layer's Hessian, with all sums zero.
 *
 * @param readsTokens Whether the layer's input rows are the tokens of a transformer. It then gets wider blocks.
 * @param modelWeightCount The number of weights in all the layers that get Hessians. GPTQ's time grows with this count
 *   × the block size, which `maxRoundingWork` limits, so a larger model gets narrower blocks.
 */
export function createEmptyHessian(layer: InputShape, readsTokens: boolean, modelWeightCount: number): Hessian {
  const maxBlockSize = Math.min(
    HESSIAN_DEFAULTS.maxRoundingWork / modelWeightCount,
    readsTokens ? HESSIAN_DEFAULTS.maxTokenBlockSize : HESSIAN_DEFAULTS.maxBlockSize,
  );
  const channelsPerBlock = chooseChannelsPerBlock(layer, maxBlockSize);
  const patchSize = layer.inputChannelsPerGroup * layer.groups * layer.kernelPositions;
  const products = new Float32Array(patchSize * channelsPerBlock * layer.kernelPositions);
  return { channelsPerBlock, patchCount: 0, sums: new Float64Array(patchSize), products };
}

/** Returns the number of inputs, channels × taps, in one block. */
const getBlockSize = ({ sums, products }: Hessian): number => products.length / sums.length;

/** The names of the graph outputs that hold one sample's contribution to a Hessian. `shape` is that of the patches. */
type ProductOutputs = Record<'shape' | 'sums' | 'products', string>;

/** Adds the nodes and outputs that compute the sums and products of `patches`, which is [taps][patches][channels]. */
function addProductOutputs(graph: Graph, patches: Value, hessian: Hessian): ProductOutputs {
  const blockSize = getBlockSize(hessian);
  const blockCount = hessian.sums.length / blockSize;
  const flat = graph.op('Flatten', [patches], { axis: 2 });
  // The result is [block][channel and tap][patch].
  const blocks = graph.op('Reshape', [graph.op('Transpose', [flat]), graph.ints([blockCount, blockSize, -1])]);
  return {
    shape: graph.addOutput(graph.op('Shape', [patches])),
    sums: graph.addOutput(graph.op('ReduceSum', [blocks, graph.ints([2])])),
    products: graph.addOutput(graph.op('MatMul', [blocks, graph.op('Transpose', [blocks], { perm: [0, 2, 1] })])),
  };
}

/** Adds one sample's sums and products to a Hessian, unless the sample is empty or has values that are not finite. */
function accumulateProducts(hessian: Hessian, results: NamedTensors, outputs: ProductOutputs): void {
  const sums = asFloats(results[outputs.sums]);
  const products = asFloats(results[outputs.products]);
  const totalProducts = hessian.products;
  const patchCount = Number(results[outputs.shape].data[1]);
  if (!patchCount || !allFinite(sums)) return;
  hessian.patchCount += patchCount;
  for (let i = 0; i < sums.length; i++) hessian.sums[i] += sums[i];
  for (let i = 0; i < products.length; i++) totalProducts[i] += products[i];
}

/**
 * Adds the nodes that rearrange `patches` from [taps][patches][channels] to one row per patch: [patches][channel and
 * tap].
 */
function toPatchRows(graph: Graph, patches: Value, { kernelPositions }: Layer): Value {
  if (kernelPositions === 1) return graph.op('Flatten', [patches], { axis: 2 });
  return graph.op('Flatten', [graph.op('Transpose', [patches], { perm: [1, 2, 0] })], { axis: 1 });
}

/** The patches that wait to be added to a Hessian, as matrices with one row per patch. */
interface RowBuffer {
  hessian: Hessian;
  /** One matrix for each sample. */
  rows: TensorData[];
}

/**
 * Adds the buffered rows to their Hessian, and empties the buffer. If any value is not finite, the whole batch is
 * dropped.
 */
export async function flushRowsIntoHessian(algebra: LinearAlgebra, { hessian, rows }: RowBuffer): Promise<void> {
  if (!rows.length) return;
  const batch = concatAlongFirstAxis(rows.splice(0));
  const matrix = { rows: batch.dims[0], columns: batch.dims[1], values: asFloats(batch) };
  const { sums, products } = await algebra.accumulateGram(matrix, getBlockSize(hessian), hessian.products);
  if (!allFinite(sums)) return;
  hessian.patchCount += matrix.rows;
  hessian.products.set(products);
  for (let i = 0; i < sums.length; i++) hessian.sums[i] += sums[i];
}

/** Collects the Hessians of some layers, from a subset of the patches of each sample. */
export class HessianObserver implements Observer {
  /** The Hessian of each layer, by node id. A layer whose patches cannot be sampled has none. */
  readonly hessians = new Map<string, Hessian>();
  /** The Hessians with narrow blocks, whose products the graph computes. */
  readonly #computedInGraph: { hessian: Hessian; outputs: ProductOutputs }[] = [];
  /** The Hessians with wide blocks, each with the name of the graph output that holds its patches. */
  readonly #buffers: (RowBuffer & { output: string })[] = [];
  /** The name of the graph input that says where to take patches. */
  readonly #positionsInput: string;
  readonly #algebra = new LinearAlgebra();

  constructor(
    graph: Graph,
    layers: readonly Layer[],
    /** The number of samples that will be observed. With more samples, fewer patches are taken from each. */
    private readonly sampleCount: number,
  ) {
    const positions = addPositionsInput(graph);
    this.#positionsInput = positions.name;
    const sampler = new PatchSampler(graph, positions);
    const modelWeightCount = sum(layers.map(({ weight }) => weight.size));
    // Gemms with the same input, such as the query, key and value projections, share one Hessian.
    const hessianByGemmInput = new Map<Value, Hessian>();
    for (const layer of layers) {
      const { node } = layer;
      const shared = node.typeUnlessExcluded === 'Gemm' ? hessianByGemmInput.get(node.input) : undefined;
      const hessian =
        shared ??
        this.#attach(graph, layer, sampler, createEmptyHessian(layer, isGemmOverTokens(node), modelWeightCount));
      if (!hessian) continue;
      this.hessians.set(node.id, hessian);
      if (node.typeUnlessExcluded === 'Gemm') hessianByGemmInput.set(node.input, hessian);
    }
  }

  /**
   * Adds the graph outputs that will fill a layer's Hessian. Returns that Hessian, or undefined if the layer cannot be
   * sampled.
   */
  #attach(graph: Graph, layer: Layer, sampler: PatchSampler, hessian: Hessian): Hessian | undefined {
    if (layer.kernelPositions > HESSIAN_DEFAULTS.maxKernelPositions) return undefined;
    const blockSize = hessian.channelsPerBlock * layer.kernelPositions;
    const totalPatches = Math.max(HESSIAN_DEFAULTS.minPatches, HESSIAN_DEFAULTS.patchesPerBlockRow * blockSize);
    const patches = sampler.sample(layer, totalPatches / this.sampleCount);
    if (!patches) return undefined;
    if (blockSize >= MIN_BUFFERED_BLOCK_SIZE)
      this.#buffers.push({ hessian, output: graph.addOutput(toPatchRows(graph, patches, layer)), rows: [] });
    else this.#computedInGraph.push({ hessian, outputs: addProductOutputs(graph, patches, hessian) });
    return hessian;
  }

  createFeed(sampleIndex: number): NamedTensors {
    return { [this.#positionsInput]: createPatchPositions(sampleIndex) };
  }

  async observe(results: NamedTensors): Promise<void> {
    for (const { hessian, outputs } of this.#computedInGraph) accumulateProducts(hessian, results, outputs);
    for (const buffer of this.#buffers) {
      const rows = results[buffer.output];
      if (rows.data.length) buffer.rows.push(rows);
      const bufferedRows = sum(buffer.rows.map(({ dims }) => dims[0]));
      if (bufferedRows >= PATCHES_PER_HESSIAN_BATCH) await flushRowsIntoHessian(this.#algebra, buffer);
    }
  }

  async finish(): Promise<void> {
    for (const buffer of this.#buffers) await flushRowsIntoHessian(this.#algebra, buffer);
    await this.#algebra.close();
  }
}
