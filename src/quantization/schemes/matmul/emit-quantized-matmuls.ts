/**
 * Replaces float MatMuls, Gemms and embedding lookups with their quantized equivalents, in standard ONNX operators that
 * ONNX Runtime fuses into its kernels when it loads the model:
 *
 * - Per-channel weights become DynamicQuantizeLinear and MatMulInteger, which fuse into DynamicQuantizeMatMul.
 * - Group-wise weights become a blocked DequantizeLinear and a MatMul, which fuse into MatMulNBits. WebGPU lacks that
 *   fusion, and gets MatMulNBits itself, which is not a standard operator.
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
 * - `whole`: the sum of the quantized product and the outlier channels' product.
 * - `stretch_N`: the product with the Nth slice, from the second slice on.
 * - `spread`: the group scales, repeated for each channel of their group.
 * - `restored`: dequantized weights.
 */

import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import { INT8_ACCURACY_LEVEL } from '../../../evaluation/kernels/kernels.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import { CONTRIB_DOMAIN, consumersExceptShapeOps } from '../../../ir/operators.js';
import { divideByTokenScales } from '../../../passes/lower/transformers/scale-per-token.js';
import { findMatrixUse, type MatrixUse, type WeightMatrix } from '../../../passes/patterns/weight-matrices.js';
import { inheritNameAndPrecision } from '../../../passes/rewrite.js';
import type { ActivationTransforms } from '../../transforms/dynamic/activation-transforms.js';
import { getHadamardMatrix } from '../../transforms/dynamic/hadamard-rotation.js';
import type { EmitScope, LayerEmitter } from '../scheme.js';
import { addUnpacking, packWeights } from './packed-weights.js';
import type { QuantizedSlice, QuantizedWeight } from './quantize-matrices.js';

/** Which input transforms a preceding normalization has absorbed into its own weights. */
type FoldedTransforms = 'none' | 'scales' | 'scales-and-means';

/** Returns a Gemm's bias, unless it has none or its bias is all zeros. */
function findNonZeroBias({ inputs: [, , bias] }: Node): Value | undefined {
  return bias?.constant?.floats().every((value) => value === 0) ? undefined : bias;
}

/** The activations that the runtime fuses into a float Gemm. */
const GEMM_ACTIVATIONS = /^(Relu|Clip|Sigmoid|Tanh|LeakyRelu|HardSigmoid|Elu|Selu|Softplus|Softsign|ThresholdedRelu)$/;

/**
 * Whether a no-op must follow a group-wise MatMul. Otherwise the runtime would first fuse the MatMul with what follows, and
 * then fail to fuse it with its DequantizeLinear. That happens with a Relu, a Clip or an Add of a computed tensor, and with
 * a bias and then an activation.
 *
 * @param hasCenteringBias Whether mean centering adds a bias of its own.
 */
function needsFusionBarrier(node: Node, hasCenteringBias: boolean): boolean {
  const isBias = ({ type, operands }: Node): boolean => type === 'Add' && operands.some(({ constant }) => constant);
  const isActivated = ({ soleConsumer }: Value): boolean => GEMM_ACTIVATIONS.test(soleConsumer?.type ?? '');
  // A Gemm's bias is emitted as an Add directly after the MatMul.
  const bias = findNonZeroBias(node);
  if (bias && !bias.constant && !hasCenteringBias) return true;
  if (bias || hasCenteringBias) return isActivated(node.output);
  return [...node.output.consumers].some((next) =>
    isBias(next) ? isActivated(next.output) : /^(Relu|Clip|Add)$/.test(next.type),
  );
}

/** A layer's input after its activation transforms. */
interface TransformedInput {
  value: Value;
  /** The scale by which each token was divided, if it was. */
  tokenScales?: Value;
}

/** Returns the quantized weight of a node, or undefined if the node stays in float. */
type WeightLookup = (node: Node) => QuantizedWeight | undefined;

/** Emits the quantized layers of one graph or subgraph. */
class MatmulEmitter {
  private readonly graph: Graph;
  /** The transformed forms of each input. Layers whose weights have the same `transforms` object share one. */
  readonly #transformedInputs = new Map<Value, Map<ActivationTransforms, TransformedInput>>();
  /** The DynamicQuantizeLinear of each transformed input. */
  readonly #quantizers = new Map<Value, Node>();

  constructor(
    private readonly scope: EmitScope,
    private readonly findWeight: WeightLookup,
    private readonly target: Target,
    private readonly isDecoding: boolean,
  ) {
    this.graph = scope.graph;
  }

  /** Whether a slice is stored as uint8, because MatMulNBits reads it or because the runtime may lack the int4 type. */
  #isPacked({ bits, groupSize }: QuantizedSlice): boolean {
    const { groupWiseSupport } = this.target;
    return groupWiseSupport === 'operator' ? groupSize !== undefined : groupWiseSupport === 'dequantized' && bits === 4;
  }

  #storeSlice({ name }: WeightMatrix, slice: QuantizedSlice): { quantized: Value; scales: Value } {
    return {
      quantized: this.scope.store(this.#isPacked(slice) ? packWeights(slice) : slice.quantized, `${name}_quantized`),
      scales: this.scope.store(slice.scales, `${name}_scale`),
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
    const hadamard = this.scope.store(getHadamardMatrix(blockSize), 'hadamard');
    const blockedShape = rank ? [...leadingDims, inputChannels / blockSize, blockSize] : [-1, blockSize];
    const blocks = graph.op('Reshape', [value, graph.ints(blockedShape)]);
    // The matrix is orthogonal, so its transpose is its inverse.
    const rotation = inverse ? this.#transpose(hadamard) : hadamard;
    const rotated = graph.addNode('MatMul', [blocks, rotation], {}, `${value.name}_rotated`).output;
    const originalShape = rank ? graph.ints([...leadingDims, inputChannels]) : graph.op('Shape', [value]);
    return graph.op('Reshape', [rotated, originalShape]);
  }

  /** Returns the signed values of a stored slice, as float32 or as int8. The runtime folds this when it loads the model. */
  #readValues(stored: Value, slice: QuantizedSlice, type: 'float32' | 'int8'): Value {
    const isPacked = this.#isPacked(slice);
    const values = isPacked ? addUnpacking(this.graph, stored, slice) : stored;
    if (type === (isPacked ? 'float32' : slice.quantized.type)) return values;
    return this.graph.op('Cast', [values], { to: DATA_TYPES[type] }, `${stored.name}_${type}`);
  }

  /** Multiplies rows of quantized values by their scales, one per row or per group. Both must be float32. */
  #dequantizeRows(values: Value, scales: Value, { node, matrix }: MatrixUse, slice: QuantizedSlice): Value {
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
    return graph.op('Mul', [values, elementScales], {}, `${node.id}_restored`);
  }

  /** Emits a float MatMul whose weights the runtime dequantizes once, at load time. */
  #emitDequantizedProduct(input: Value, use: MatrixUse, slice: QuantizedSlice): Value {
    const { quantized, scales } = this.#storeSlice(use.matrix, slice);
    const floatScales = this.#castToFloat32(scales, slice.scales.type);
    const weights = this.#transpose(
      this.#dequantizeRows(this.#readValues(quantized, slice, 'float32'), floatScales, use, slice),
    );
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

  /** Emits MatMulNBits itself. */
  #emitMatMulNBits(input: Value, { node, matrix }: MatrixUse, slice: QuantizedSlice, groupSize: number): Value {
    const { graph } = this;
    const stored = this.#storeSlice(matrix, slice);
    const [outputChannels, inputChannels] = slice.quantized.dims;
    const groups = graph.op('Reshape', [
      stored.quantized,
      graph.ints([outputChannels, -1, (groupSize * slice.bits) / 8]),
    ]);
    const scales = graph.op('Reshape', [this.#castToFloat32(stored.scales, slice.scales.type), graph.ints([-1])]);
    const attributes = {
      K: inputChannels,
      N: outputChannels,
      bits: slice.bits,
      block_size: groupSize,
      accuracy_level: INT8_ACCURACY_LEVEL,
    };
    const product = graph.addNode('MatMulNBits', [input, groups, scales], attributes, `${node.id}_product`);
    product.domain = CONTRIB_DOMAIN;
    return inheritNameAndPrecision(product, node);
  }

  /** Emits the pattern that the runtime fuses into DynamicQuantizeMatMul. */
  #emitDynamicProduct(input: Value, { node, matrix }: MatrixUse, slice: QuantizedSlice): Value {
    const { graph } = this;
    const { quantized: quantizedWeights, scales: weightScales } = this.#storeSlice(matrix, slice);
    const quantizer =
      this.#quantizers.get(input) ?? graph.addNode('DynamicQuantizeLinear', [input], {}, `${node.id}_input`);
    for (const index of [1, 2])
      if (!quantizer.outputs[index]) quantizer.setOutput(index, graph.createValue(quantizer.id));
    this.#quantizers.set(input, quantizer);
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
    if (this.target.groupWiseSupport === 'operator') return this.#emitMatMulNBits(input, use, slice, slice.groupSize);
    return this.#emitGroupWiseProduct(input, use, slice, slice.groupSize);
  }

  /** Replaces one node's constant vector with a mapped copy. Other nodes that read the vector are unaffected. */
  #mapConstantInput(node: Node, vector: Value, map: (value: number, channel: number) => number): void {
    const values = Tensor.from('float32', vector.constant?.floats().map(map) ?? []);
    node.replaceInput(vector, this.graph.constant(values, vector.name));
  }

  /**
   * Folds a layer's input transforms into the normalization that produces its input, if every reader of
   * that input has the same transforms. Any Mul by a per-channel constant, such as the gamma that ends an RMSNorm, can absorb the smoothing
   * scales. A LayerNormalization can also absorb the means, in beta.
   */
  #foldIntoNormalization(
    input: Value,
    { inputScales, centering, outliers, transforms }: QuantizedWeight,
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
    const hasOtherReader = consumersExceptShapeOps(input).some(
      (node) => this.findWeight(node)?.transforms !== transforms,
    );
    if (!gamma || !canAbsorb || input.isVisibleOutsideGraph || hasOtherReader) return 'none';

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
    const constant = this.scope.store(tensor, `${matrix.name}_${nameSuffix}`);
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

  /** Emits all the transforms of a layer's input, unless an earlier layer has emitted the same ones. */
  #emitInputTransforms(use: MatrixUse, weight: QuantizedWeight): TransformedInput {
    const { transforms } = weight;
    const forms = this.#transformedInputs.get(use.node.input) ?? new Map<ActivationTransforms, TransformedInput>();
    this.#transformedInputs.set(use.node.input, forms);
    const existing = forms.get(transforms);
    if (existing) return existing;
    const value = this.#emitChannelTransforms(use, weight);
    const traits = { isSymmetric: Boolean(transforms.rotationSize), isDecoding: this.isDecoding };
    const transformed = transforms.perToken ? divideByTokenScales(this.graph, value, -1, traits) : { value };
    forms.set(transforms, transformed);
    return transformed;
  }

  /** Emits a quantized MatMul or Gemm with its activation transforms, and returns its output. */
  emitLayer(use: MatrixUse, weight: QuantizedWeight): Value {
    const { graph } = this;
    const { node } = use;
    const { slices, centering, outliers } = weight;
    const { value: input, tokenScales } = this.#emitInputTransforms(use, weight);

    const products = slices.map((slice) => this.#emitProduct(input, use, slice));
    // Each product inherited the layer's name, and node names must be unique.
    for (const [index, { producer }] of products.entries())
      if (index > 0 && producer?.name) producer.name += `_stretch_${index + 1}`;
    let output = this.#concatIfSeveral(products, -1);

    if (tokenScales) output = graph.op('Mul', [output, tokenScales]);
    const centeringBias = centering && !this.#foldIntoBias(node, centering.bias) ? centering.bias : undefined;
    const needsBarrier = (outliers && !centeringBias) || needsFusionBarrier(node, centeringBias !== undefined);
    // A Concat of one input is the no-op barrier.
    const reliesOnFusion = slices[0].groupSize && !this.target.runsInBrowser;
    if (reliesOnFusion && needsBarrier) output = graph.op('Concat', [output], { axis: -1 }, `${node.id}_barrier`);
    if (centeringBias) output = this.#applyWithConstant(use, 'Add', output, centeringBias, 'mean_bias');
    if (outliers) {
      const outlierInput = this.#applyWithConstant(use, 'Gather', node.input, outliers.channels, 'outlier_channels', {
        axis: -1,
      });
      const stored = this.scope.store(outliers.weights, `${use.matrix.name}_outlier_weights`);
      const outlierWeights = this.#castToFloat32(stored, outliers.weights.type);
      const outlierProduct = graph.op('MatMul', [outlierInput, outlierWeights], {}, `${node.id}_outlier_product`);
      output = graph.op('Add', [output, outlierProduct], {}, `${node.id}_whole`);
    }
    const bias = findNonZeroBias(node);
    return bias ? graph.op('Add', [output, bias], {}, `${node.id}_biased`) : output;
  }

  /**
   * Emits a quantized embedding lookup, and returns its float output. It dequantizes with a Cast and a Mul, since a
   * DequantizeLinear here would keep the next layer from fusing.
   */
  emitLookup(use: MatrixUse, { slices, transforms }: QuantizedWeight): Value {
    const { graph } = this;
    const { node, matrix } = use;
    // Where the target can gather integers, only the selected rows are dequantized. Otherwise the whole embedding table
    // is dequantized at load time.
    const gathersFirst = this.target.hasIntegerEmbeddings;
    const valueType = gathersFirst ? 'int8' : 'float32';
    const storedSlices = slices.map((slice) => {
      const { quantized, scales } = this.#storeSlice(matrix, slice);
      return {
        values: this.#readValues(quantized, slice, valueType),
        scales: this.#castToFloat32(scales, slice.scales.type),
      };
    });
    const gatherRows = (source: Value): Value =>
      graph.op('Gather', [source, node.inputs[1]], {}, `${source.name}_rows`);
    const assemble = (pieces: Value[]): Value => {
      const whole = this.#concatIfSeveral(pieces, 0);
      return gathersFirst ? gatherRows(whole) : whole;
    };
    const quantized = assemble(storedSlices.map((slice) => slice.values));
    const scales = assemble(storedSlices.map((slice) => slice.scales));
    const dequantized = this.#dequantizeRows(this.#castToFloat32(quantized, valueType), scales, use, slices[0]);
    const rows = gathersFirst ? dequantized : gatherRows(dequantized);
    required((gathersFirst ? quantized : rows).producer, 'Gather').layer = node.layer;
    // An embedding that is tied to a rotated layer is stored rotated, so its rows are rotated back.
    return transforms.rotationSize ? this.#rotate(rows, matrix, transforms.rotationSize, { inverse: true }) : rows;
  }
}

/** Returns the function that writes each layer for which `findWeight` has a weight. Group-wise weights need opset 21. */
export function createMatmulEmitter(findWeight: WeightLookup, target: Target, isDecoding = false): LayerEmitter {
  const emitters = new WeakMap<Graph, MatmulEmitter>();
  return (node, scope) => {
    const use = findMatrixUse(node, 1);
    const weight = findWeight(node);
    if (!use || !weight) return undefined;
    const emitter = emitters.get(scope.graph) ?? new MatmulEmitter(scope, findWeight, target, isDecoding);
    emitters.set(scope.graph, emitter);
    return use.isLookup ? emitter.emitLookup(use, weight) : emitter.emitLayer(use, weight);
  };
}
