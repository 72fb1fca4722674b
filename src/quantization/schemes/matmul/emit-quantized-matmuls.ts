/**
 * Replaces float MatMuls, Gemms and embedding lookups with their quantized equivalents, in standard ONNX operators that
 * ONNX Runtime fuses into its kernels when it loads the model:
 *
 * - Per-channel weights become DynamicQuantizeLinear and MatMulInteger, which fuse into DynamicQuantizeMatMul.
 * - Group-wise weights become a blocked DequantizeLinear and a MatMul, which fuse into MatMulNBits.
 * - On a *target* (the runtime and hardware) with no group-wise kernel, they become a Cast and a Mul, which are folded
 *   into float weights.
 *
 * The layer's activation transforms, such as smoothing and rotation, are written around that product. A `QuantizedWeight`
 * holds their settings in `transforms`, and the tensors to store for them in `inputScales`, `centering` and `outliers`.
 * A *slice* is a run of a matrix's output channels that have one bit width. A `MatrixUse` is a weight matrix together
 * with one node that reads it.
 *
 * Some suffixes in the names of generated tensors and nodes need explaining:
 *
 * - `gains`: the smoothing scales of the input channels.
 * - `loud_channels`, `loud_weights`: the outlier channels, which bypass quantization, and their float weights.
 * - `whole`: the sum of the quantized product and the outlier channels' product.
 * - `stretch_N`: the product with the Nth slice, from the second slice on.
 * - `spread`: the group scales, repeated for each channel of their group.
 * - `restored`: dequantized weights. `bytes`: int4 values cast to int8.
 */

import type { Target } from '../../../backends/targets/targets.js';
import { decomposeUnsupportedGelus } from '../../../ir/graph/gelu.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { editAllScopes } from '../../../ir/onnx/bodies.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import { findMatrixUses, type MatrixUse, type WeightMatrix } from '../../../passes/patterns/weight-matrices.js';
import { inheritNameAndPrecision } from '../../../passes/rewrite.js';
import { getHadamardMatrix } from '../../transforms/dynamic/hadamard-rotation.js';
import type { QuantizedSlice, QuantizedWeight } from './quantize-matrices.js';

/** The lower bound on a per-token scale, which keeps an all-zero token from being divided by zero. */
const MIN_TOKEN_SCALE = 1e-12;

/** Which input transforms a preceding normalization has absorbed into its own weights. */
type FoldedTransforms = 'none' | 'scales' | 'scales-and-means';

/**
 * Whether a no-op must follow a group-wise MatMul. Otherwise the runtime would first fuse the MatMul with a following
 * Relu, Clip or Add of a computed tensor, and then fail to fuse it with its DequantizeLinear.
 */
function needsFusionBarrier({ inputs, output }: Node): boolean {
  const bias = inputs[2];
  // A Gemm's bias is emitted as an Add directly after the MatMul.
  if (bias) return !bias.constant;
  const wouldFuseWithMatMul = ({ type, operands }: Node): boolean =>
    type === 'Relu' || type === 'Clip' || (type === 'Add' && !operands.some(({ constant }) => constant));
  return [...output.consumers].some(wouldFuseWithMatMul);
}

/** Emits the quantized layers of one graph or subgraph. Every weight is stored once, in the outermost graph. */
class MatmulEmitter {
  /**
   * @param root The outermost graph.
   * @param graph The graph or subgraph that gets the new nodes.
   * @param storedNames The initializer name of each tensor that is already stored. All emitters of one model share it.
   */
  constructor(
    private readonly root: Graph,
    private readonly graph: Graph,
    private readonly storedNames: Map<Tensor, string>,
    private readonly target: Target,
  ) {}

  /**
   * Stores a tensor in the outermost graph unless it is there already, and returns the value that refers to it in this
   * graph.
   */
  #store(tensor: Tensor, nameHint: string): Value {
    const name = this.storedNames.get(tensor) ?? this.root.constant(tensor, nameHint).name;
    this.storedNames.set(tensor, name);
    return this.graph.define(name);
  }

  #storeSlice({ name }: WeightMatrix, slice: QuantizedSlice): { quantized: Value; scales: Value } {
    return {
      quantized: this.#store(slice.quantized, `${name}_quantized`),
      scales: this.#store(slice.scales, `${name}_scale`),
    };
  }

  /** Casts a value to float32, unless `currentType` says that it has that type already. */
  #castToFloat32(value: Value, currentType: Tensor['type']): Value {
    if (currentType === 'float32') return value;
    return this.graph.op('Cast', [value], { to: DATA_TYPES.float32 }, `${value.name}_float`);
  }

  /**
   * Transposes a stored matrix, as from [outputs][inputs] to the [inputs][outputs] that MatMul reads. The runtime folds
   * this at load time. To fuse a quantized MatMul, it needs the weight groups to lie along axis 0, and the weights to
   * be a constant of the MatMul's own subgraph. The result of the folded Transpose meets both conditions.
   */
  #transpose(stored: Value): Value {
    return this.graph.op('Transpose', [stored], { perm: [1, 0] }, `${stored.name}_transposed`);
  }

  #concatIfSeveral(values: Value[], axis: number): Value {
    return values.length > 1 ? this.graph.op('Concat', values, { axis }, `${values[0].name}_joined`) : values[0];
  }

  /**
   * Multiplies each block of `blockSize` channels by a Hadamard matrix, or by its inverse.
   * @param options `inverse` selects the inverse. `rank` is the rank of `value`, or 0 if that is unknown. Knowing it
   * saves a Shape node.
   */
  #rotate(value: Value, { inputChannels }: WeightMatrix, blockSize: number, { inverse = false, rank = 0 }): Value {
    const { graph } = this;
    // A zero in a Reshape's shape keeps that dimension as it is.
    const leadingDims = Array<number>(Math.max(0, rank - 1)).fill(0);
    const hadamard = this.#store(getHadamardMatrix(blockSize), 'hadamard');
    const blockedShape = rank ? [...leadingDims, inputChannels / blockSize, blockSize] : [-1, blockSize];
    const blocks = graph.op('Reshape', [value, graph.ints(blockedShape)]);
    // The matrix is orthogonal, so its transpose is its inverse.
    const rotation = inverse ? this.#transpose(hadamard) : hadamard;
    const rotated = graph.addNode('MatMul', [blocks, rotation], {}, `${value.name}_rotated`).output;
    const originalShape = rank ? graph.ints([...leadingDims, inputChannels]) : graph.op('Shape', [value]);
    return graph.op('Reshape', [rotated, originalShape]);
  }

  /** Dequantizes rows with a Cast and a Mul. `scales` must be float32, with one scale per row or per group. */
  #dequantizeRows(quantized: Value, scales: Value, { node, matrix }: MatrixUse, slice: QuantizedSlice): Value {
    const { graph } = this;
    const { groupSize } = slice;
    let elementScales: Value;
    if (groupSize) {
      const groupOfChannel = Array.from({ length: matrix.inputChannels }, (_, channel) =>
        Math.floor(channel / groupSize),
      );
      elementScales = graph.op('Gather', [scales, graph.ints(groupOfChannel)], { axis: -1 }, `${scales.name}_spread`);
    } else {
      elementScales = graph.op('Unsqueeze', [scales, graph.ints([-1])]);
    }
    const floats = this.#castToFloat32(quantized, slice.quantized.type);
    return graph.op('Mul', [floats, elementScales], {}, `${node.id}_restored`);
  }

  /** Emits a float MatMul whose weights the runtime dequantizes once, at load time. */
  #emitDequantizedProduct(input: Value, use: MatrixUse, slice: QuantizedSlice): Value {
    const { quantized, scales } = this.#storeSlice(use.matrix, slice);
    const floatScales = this.#castToFloat32(scales, slice.scales.type);
    const weights = this.#transpose(this.#dequantizeRows(quantized, floatScales, use, slice));
    return inheritNameAndPrecision(
      this.graph.addNode('MatMul', [input, weights], {}, `${use.node.id}_product`),
      use.node,
    );
  }

  /** Emits the pattern that the runtime fuses into MatMulNBits. */
  #emitGroupWiseProduct(input: Value, { node, matrix }: MatrixUse, slice: QuantizedSlice, groupSize: number): Value {
    const { graph } = this;
    const stored = this.#storeSlice(matrix, slice);
    const quantized = this.#transpose(stored.quantized);
    const scales = this.#castToFloat32(this.#transpose(stored.scales), slice.scales.type);
    const attributes = { axis: 0, block_size: groupSize };
    const weights = graph.op('DequantizeLinear', [quantized, scales], attributes, `${node.id}_weights`);
    return inheritNameAndPrecision(graph.addNode('MatMul', [input, weights], {}, `${node.id}_product`), node);
  }

  /** Emits the pattern that the runtime fuses into DynamicQuantizeMatMul. */
  #emitDynamicProduct(input: Value, { node, matrix }: MatrixUse, slice: QuantizedSlice): Value {
    const { graph } = this;
    const { quantized: quantizedWeights, scales: weightScales } = this.#storeSlice(matrix, slice);
    const quantizer = graph.addNode('DynamicQuantizeLinear', [input], {}, `${node.id}_input`);
    for (const index of [1, 2]) quantizer.setOutput(index, graph.createValue(quantizer.id));
    const [quantizedInput, inputScale, inputZeroPoint] = quantizer.results;
    const matmulInputs = [quantizedInput, this.#transpose(quantizedWeights), inputZeroPoint];
    const sums = inheritNameAndPrecision(graph.addNode('MatMulInteger', matmulInputs, {}, `${node.id}_sums`), node);
    const floatSums = this.#castToFloat32(sums, 'int32');
    const outputScales = graph.op('Mul', [inputScale, weightScales]);
    return graph.op('Mul', [floatSums, outputScales], {}, `${node.id}_product`);
  }

  /** Emits the product of an input with one slice, in the pattern that suits the slice and the target. */
  #emitProduct(input: Value, use: MatrixUse, slice: QuantizedSlice): Value {
    if (!slice.groupSize) return this.#emitDynamicProduct(input, use, slice);
    if (this.target.groupWiseSupport === 'dequantized') return this.#emitDequantizedProduct(input, use, slice);
    return this.#emitGroupWiseProduct(input, use, slice, slice.groupSize);
  }

  /** Replaces one node's constant vector with a mapped copy. Other nodes that read the vector are unaffected. */
  #mapConstantInput(node: Node, vector: Value, map: (value: number, channel: number) => number): void {
    const values = Tensor.from('float32', vector.constant?.floats().map(map) ?? []);
    node.replaceInput(vector, this.graph.constant(values, vector.name));
  }

  /**
   * Folds a layer's input transforms into the normalization that produces its input, if no other node reads that
   * input's values. Any Mul by a per-channel constant, such as the gamma that ends an RMSNorm, can absorb the smoothing
   * scales. A LayerNormalization can also absorb the means, in beta.
   */
  #foldIntoNormalization(
    input: Value,
    { inputScales, centering, outliers }: QuantizedWeight,
    channels: number,
  ): FoldedTransforms {
    const norm = input.producer;
    // The outlier path reads the untransformed input, so the normalization must then stay as it is.
    if (!norm || !(inputScales || centering) || outliers) return 'none';
    const [gamma, beta] = norm.operands.filter(({ constant }) => String(constant?.dims) === String(channels));
    const canAbsorb =
      norm.typeUnlessExcluded === 'Mul'
        ? !beta
        : norm.typeUnlessExcluded === 'LayerNormalization' && beta && gamma !== beta;
    if (!gamma || !canAbsorb || input.isVisibleOutsideGraph || consumersExceptShapeOps(input).length > 1) return 'none';

    const scales = inputScales?.floats();
    const means = centering?.means.floats();
    this.#mapConstantInput(norm, gamma, (value, channel) => value * (scales?.[channel] ?? 1));
    if (!beta) return 'scales';
    this.#mapConstantInput(norm, beta, (value, channel) => value * (scales?.[channel] ?? 1) - (means?.[channel] ?? 0));
    return 'scales-and-means';
  }

  /**
   * Adds `extraBias` to the layer's constant bias, in the Gemm or in the Add after it. Returns false if it has no such
   * bias.
   */
  #foldIntoBias(node: Node, extraBias: Tensor): boolean {
    const biasNode = node.inputs[2] ? node : node.output.soleConsumer;
    const bias = biasNode?.operands.find(({ constant }) => String(constant?.dims) === String(extraBias.dims));
    if (!bias || (biasNode !== node && biasNode?.typeUnlessExcluded !== 'Add')) return false;
    const extraValues = extraBias.floats();
    this.#mapConstantInput(biasNode, bias, (value, channel) => value + extraValues[channel]);
    return true;
  }

  /**
   * Applies an operator to a value and a stored tensor of a layer. `nameSuffix` goes into the names of the tensor and
   * the result.
   */
  #applyWithConstant(
    { node, matrix }: MatrixUse,
    op: string,
    value: Value,
    tensor: Tensor,
    nameSuffix: string,
    attributes = {},
  ): Value {
    const constant = this.#store(tensor, `${matrix.name}_${nameSuffix}`);
    return this.graph.op(op, [value, constant], attributes, `${node.id}_by_${nameSuffix}`);
  }

  /**
   * Emits the smoothing, mean centering and rotation of a layer's input, in that order, and returns the transformed
   * input.
   */
  #emitChannelTransforms(use: MatrixUse, weight: QuantizedWeight): Value {
    const { node, matrix } = use;
    const { inputScales, centering, transforms } = weight;
    const folded = this.#foldIntoNormalization(node.input, weight, matrix.inputChannels);
    let input = node.input;
    if (inputScales && folded === 'none') input = this.#applyWithConstant(use, 'Mul', input, inputScales, 'gains');
    if (centering && folded !== 'scales-and-means')
      input = this.#applyWithConstant(use, 'Sub', input, centering.means, 'means');
    if (transforms.rotationSize)
      input = this.#rotate(input, matrix, transforms.rotationSize, { rank: node.input.dims?.length });
    return input;
  }

  /**
   * Emits each token's largest absolute value. Dividing by it puts all tokens in [-1, 1], so that one range suits them
   * all.
   */
  #emitTokenScales(input: Value): Value {
    const { graph } = this;
    const magnitudes = graph.reduce('ReduceMax', graph.op('Abs', [input]), [-1], 1).output;
    return graph.op('Clip', [magnitudes, graph.scalar(MIN_TOKEN_SCALE)]);
  }

  /** Emits a quantized MatMul or Gemm with its activation transforms, and returns its output. */
  emitLayer(use: MatrixUse, weight: QuantizedWeight): Value {
    const { graph } = this;
    const { node } = use;
    const { slices, transforms, centering, outliers } = weight;

    const transformed = this.#emitChannelTransforms(use, weight);
    const tokenScales = transforms.perToken ? this.#emitTokenScales(transformed) : undefined;
    const input = tokenScales ? graph.op('Div', [transformed, tokenScales]) : transformed;

    const products = slices.map((slice) => this.#emitProduct(input, use, slice));
    // Each product inherited the layer's name, and node names must be unique.
    for (const [index, { producer }] of products.entries())
      if (index > 0 && producer?.name) producer.name += `_stretch_${index + 1}`;
    let output = this.#concatIfSeveral(products, -1);

    if (tokenScales) output = graph.op('Mul', [output, tokenScales]);
    if (centering && !this.#foldIntoBias(node, centering.bias)) {
      output = this.#applyWithConstant(use, 'Add', output, centering.bias, 'mean_bias');
    } else if (slices[0].groupSize && (outliers || needsFusionBarrier(node))) {
      // A Concat of one input is the no-op barrier. The Add in the branch above has the same effect.
      output = graph.op('Concat', [output], { axis: -1 }, `${node.id}_barrier`);
    }
    if (outliers) {
      const outlierInput = this.#applyWithConstant(use, 'Gather', node.input, outliers.channels, 'loud_channels', {
        axis: -1,
      });
      const outlierProduct = this.#applyWithConstant(use, 'MatMul', outlierInput, outliers.weights, 'loud_weights');
      output = graph.op('Add', [output, outlierProduct], {}, `${node.id}_whole`);
    }
    const bias = node.inputs[2];
    return bias ? graph.op('Add', [output, bias], {}, `${node.id}_biased`) : output;
  }

  /**
   * Emits a quantized embedding lookup, and returns its float output. It dequantizes with a Cast and a Mul, since a
   * DequantizeLinear here would keep the next layer from fusing.
   */
  emitLookup(use: MatrixUse, { slices, transforms }: QuantizedWeight): Value {
    const { graph } = this;
    const { node, matrix } = use;
    const storedSlices = slices.map((slice) => {
      const { quantized, scales } = this.#storeSlice(matrix, slice);
      // Gather does not support int4. The runtime folds this Cast when it loads the model.
      const int8Values =
        slice.bits === 4
          ? graph.op('Cast', [quantized], { to: DATA_TYPES.int8 }, `${quantized.name}_bytes`)
          : quantized;
      return { int8Values, scales: this.#castToFloat32(scales, slice.scales.type) };
    });

    // Where the target can gather integers, only the selected rows are dequantized. Otherwise the whole embedding table
    // is dequantized at load time.
    const gathersFirst = this.target.hasIntegerEmbeddings;
    const gatherRows = (source: Value): Value =>
      graph.op('Gather', [source, node.inputs[1]], {}, `${source.name}_rows`);
    const assemble = (pieces: Value[]): Value => {
      const whole = this.#concatIfSeveral(pieces, 0);
      return gathersFirst ? gatherRows(whole) : whole;
    };
    const quantized = assemble(storedSlices.map((slice) => slice.int8Values));
    const scales = assemble(storedSlices.map((slice) => slice.scales));
    const dequantized = this.#dequantizeRows(quantized, scales, use, slices[0]);
    const rows = gathersFirst ? dequantized : gatherRows(dequantized);
    // An embedding that is tied to a rotated layer is stored rotated, so its rows are rotated back.
    return transforms.rotationSize ? this.#rotate(rows, matrix, transforms.rotationSize, { inverse: true }) : rows;
  }
}

/**
 * Returns a copy of a model with its matrices quantized, including those used in subgraphs. Group-wise weights need
 * opset 21.
 * @param findWeight Returns the quantized weight for a matrix, or undefined to leave it in float.
 */
export function emitQuantizedMatmuls(
  model: Graph,
  findWeight: (matrix: WeightMatrix) => QuantizedWeight | undefined,
  target: Target,
): Graph {
  const root = model.clone();
  const storedNames = new Map<Tensor, string>();
  editAllScopes(root, (graph) => {
    inferShapes(graph);
    const emitter = new MatmulEmitter(root, graph, storedNames, target);
    for (const use of findMatrixUses(graph)) {
      const weight = findWeight(use.matrix);
      if (weight)
        graph.replace(use.node.output, use.isLookup ? emitter.emitLookup(use, weight) : emitter.emitLayer(use, weight));
    }
    decomposeUnsupportedGelus(graph);
  });
  root.prune();
  return root;
}
