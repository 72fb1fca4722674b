import type { Target } from '../../../backends/targets/targets.js';
import { decomposeUnsupportedGelus } from '../../../ir/graph/gelu.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { editAllScopes } from '../../../ir/onnx/bodies.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import { dataConsumers } from '../../../ir/operators.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import { findMatrixUses, type MatrixUse, type WeightMatrix } from '../../../passes/patterns/weight-matrices.js';
import { inheritNameAndPrecision } from '../../../passes/rewrite.js';
import { getHadamardMatrix } from '../../transforms/dynamic/hadamard-rotation.js';
import type { QuantizedSlice, QuantizedWeight } from './quantize-matrices.js';

/** Keeps a token of zeros from being divided by zero. */
const LEAST_PEAK = 1e-12;

/** The runtime would join the product with a Relu, a Clip or a computed addend, and then fail to fuse its blocks. */
function needsBarrier({ inputs, output }: Node): boolean {
  const bias = inputs[2];
  if (bias) return !bias.constant;
  const spoils = ({ type, operands }: Node): boolean =>
    type === 'Relu' || type === 'Clip' || (type === 'Add' && !operands.some(({ constant }) => constant));
  return [...output.consumers].some(spoils);
}

/** Writes uses into one scope of a model. Every tensor is stored in the outermost graph, once. */
class Writer {
  constructor(
    private readonly root: Graph,
    private readonly graph: Graph,
    private readonly names: Map<Tensor, string>,
    private readonly target: Target,
  ) {}

  #stored(tensor: Tensor, hint: string): Value {
    const name = this.names.get(tensor) ?? this.root.constant(tensor, hint).name;
    this.names.set(tensor, name);
    return this.graph.define(name);
  }

  #inFloat32(x: Value, { type }: Pick<Tensor, 'type'>): Value {
    return type === 'float32' ? x : this.graph.op('Cast', [x], { to: DATA_TYPES.float32 }, `${x.name}_float`);
  }

  #blocks({ name }: WeightMatrix, { codes, scales }: QuantizedSlice): Value[] {
    return [this.#stored(codes, `${name}_quantized`), this.#stored(scales, `${name}_scale`)];
  }

  /**
   * The runtime fuses only blocks along the first axis, and in a subgraph only constants of that subgraph. A Transpose
   * gives it both, since it folds that when it loads the model.
   */
  #asKernelReads(stored: Value): Value {
    return this.graph.op('Transpose', [stored], { perm: [1, 0] }, `${stored.name}_transposed`);
  }

  #joined(parts: Value[], axis: number): Value {
    return parts.length > 1 ? this.graph.op('Concat', parts, { axis }, `${parts[0].name}_joined`) : parts[0];
  }

  /** Only the rows that are looked up are restored. A DequantizeLinear here would keep the next layer from fusing. */
  lookUp({ node, matrix }: MatrixUse, { slices: spans, transforms: steps }: QuantizedWeight): Value {
    const { graph } = this;
    const { hasIntegerEmbeddings: integerTables } = this.target;
    const rowsOf = (table: Value): Value => graph.op('Gather', [table, node.inputs[1]], {}, `${table.name}_rows`);
    const parts = spans.map((blocks) => {
      const [packed, scales] = this.#blocks(matrix, blocks);
      // Gather takes no int4. The runtime widens the table once, when it loads the model.
      const codes =
        blocks.bits === 4 ? graph.op('Cast', [packed], { to: DATA_TYPES.int8 }, `${packed.name}_bytes`) : packed;
      return [codes, this.#inFloat32(scales, blocks.scales)];
    });
    const [codes, scales] = [0, 1].map((which) => {
      const table = this.#joined(
        parts.map((part) => part[which]),
        0,
      );
      return integerTables ? rowsOf(table) : table;
    });
    const restored = this.#restored(codes, scales, { node, matrix }, spans[0]);
    const rows = integerTables ? restored : rowsOf(restored);
    return steps.rotationSize ? this.#rotated(rows, matrix, steps.rotationSize, { back: true }) : rows;
  }

  /** `rank` spares a Shape node, where it is known. */
  #rotated(x: Value, { inputs }: WeightMatrix, size: number, { back = false, rank = 0 }): Value {
    const { graph } = this;
    const leading = Array<number>(Math.max(0, rank - 1)).fill(0);
    const hadamard = this.#stored(getHadamardMatrix(size), 'hadamard');
    const blocks = graph.op('Reshape', [x, graph.ints(rank ? [...leading, inputs / size, size] : [-1, size])]);
    const matrix = back ? this.#asKernelReads(hadamard) : hadamard;
    const turned = graph.add('MatMul', [blocks, matrix], {}, `${x.name}_rotated`);
    return graph.op('Reshape', [turned.output, rank ? graph.ints([...leading, inputs]) : graph.op('Shape', [x])]);
  }

  /** Rows of codes times their blocks' scales, which are in float32. */
  #restored(codes: Value, scales: Value, { node, matrix }: Omit<MatrixUse, 'isLookup'>, form: QuantizedSlice): Value {
    const { graph } = this;
    const { groupSize: block } = form;
    const blocks = block && graph.ints(Array.from({ length: matrix.inputs }, (_, k) => Math.floor(k / block)));
    const spread = blocks
      ? graph.op('Gather', [scales, blocks], { axis: -1 }, `${scales.name}_spread`)
      : graph.op('Unsqueeze', [scales, graph.ints([-1])]);
    return graph.op('Mul', [this.#inFloat32(codes, form.codes), spread], {}, `${node.id}_restored`);
  }

  /** The runtime folds the weights at load, and the layer then runs as FP32's does. */
  #byFloats(x: Value, use: MatrixUse, form: QuantizedSlice): Value {
    const [codes, scales] = this.#blocks(use.matrix, form);
    const weights = this.#asKernelReads(this.#restored(codes, this.#inFloat32(scales, form.scales), use, form));
    return inheritNameAndPrecision(this.graph.add('MatMul', [x, weights], {}, `${use.node.id}_product`), use.node);
  }

  #product(x: Value, use: MatrixUse, form: QuantizedSlice): Value {
    if (!form.groupSize) return this.#byDynamicRange(x, use, form);
    return this.target.groupWiseSupport === 'dequantized'
      ? this.#byFloats(x, use, form)
      : this.#byBlocks(x, use, form, form.groupSize);
  }

  #byBlocks(x: Value, { node, matrix }: MatrixUse, form: QuantizedSlice, block: number): Value {
    const { graph } = this;
    const [codes, scales] = this.#blocks(matrix, form).map((stored) => this.#asKernelReads(stored));
    const blocks = [codes, this.#inFloat32(scales, form.scales)];
    const weights = graph.op('DequantizeLinear', blocks, { axis: 0, block_size: block }, `${node.id}_weights`);
    return inheritNameAndPrecision(graph.add('MatMul', [x, weights], {}, `${node.id}_product`), node);
  }

  /** The runtime fuses all of this into DynamicQuantizeMatMul. */
  #byDynamicRange(x: Value, { node, matrix }: MatrixUse, form: QuantizedSlice): Value {
    const { graph } = this;
    const [codes, scales] = this.#blocks(matrix, form);
    const quantizer = graph.add('DynamicQuantizeLinear', [x], {}, `${node.id}_input`);
    for (const index of [1, 2]) quantizer.setOutput(index, graph.createValue(quantizer.id));
    const [rounded, step, zero] = quantizer.results;
    const sums = inheritNameAndPrecision(
      graph.add('MatMulInteger', [rounded, this.#asKernelReads(codes), zero], {}, `${node.id}_sums`),
      node,
    );
    const factors = [this.#inFloat32(sums, { type: 'int32' }), graph.op('Mul', [step, scales])];
    return graph.op('Mul', factors, {}, `${node.id}_product`);
  }

  /** An RMSNorm ends in a Mul by its own gains, which can take a layer's too. A LayerNormalization takes its means as well. */
  #intoNorm(
    x: Value,
    { inputScales: factors, centering: centring, outliers: apart }: QuantizedWeight,
    width: number,
  ): 'gains' | 'both' | undefined {
    const norm = factors || centring ? x.producer : undefined;
    const [gains, shifts] = norm?.operands.filter(({ constant }) => String(constant?.dims) === String(width)) ?? [];
    const takes = norm?.op === 'Mul' ? !shifts : norm?.op === 'LayerNormalization' && shifts && gains !== shifts;
    if (!norm || !gains || !takes || apart || x.pinned || dataConsumers(x).length > 1) return undefined;
    const [times, less] = [factors?.floats(), centring?.means.floats()];
    this.#change(norm, gains, (gain, k) => gain * (times?.[k] ?? 1));
    if (shifts) this.#change(norm, shifts, (shift, k) => shift * (times?.[k] ?? 1) - (less?.[k] ?? 0));
    return shifts ? 'both' : 'gains';
  }

  #change(reader: Node, vector: Value, to: (value: number, at: number) => number): void {
    const values = Tensor.from('float32', vector.constant?.floats().map(to) ?? []);
    reader.replaceInput(vector, this.graph.constant(values, vector.name));
  }

  /** Whether the layer has a bias of its own, which then takes this one in. */
  #intoBias(node: Node, more: Tensor): boolean {
    const adder = node.inputs[2] ? node : node.output.soleConsumer;
    const bias = adder?.operands.find(({ constant }) => String(constant?.dims) === String(more.dims));
    if (!bias || (adder !== node && adder?.op !== 'Add')) return false;
    const added = more.floats();
    this.#change(adder, bias, (value, o) => value + added[o]);
    return true;
  }

  multiply(use: MatrixUse, form: QuantizedWeight): Value {
    const { graph } = this;
    const { node, matrix } = use;
    const { centering: centring, inputScales: factors, outliers: apart } = form;
    const step = (type: string, x: Value, tensor: Tensor, role: string, attributes = {}): Value =>
      graph.op(type, [x, this.#stored(tensor, `${matrix.name}_${role}`)], attributes, `${node.id}_by_${role}`);

    const inNorm = this.#intoNorm(node.input, form, matrix.inputs);
    const scaled = factors && !inNorm ? step('Mul', node.input, factors, 'gains') : node.input;
    const centred = centring && inNorm !== 'both' ? step('Sub', scaled, centring.means, 'means') : scaled;
    const { rotationSize: rotation, perToken } = form.transforms;
    const turned = rotation ? this.#rotated(centred, matrix, rotation, { rank: node.input.dims?.length }) : centred;
    // All tokens share one range, so none may reach further below zero than 1 either.
    const highest = perToken ? graph.reduce('ReduceMax', graph.op('Abs', [turned]), [-1], 1).output : undefined;
    const peaks = highest && graph.op('Clip', [highest, graph.scalar(LEAST_PEAK)]);
    const levelled = peaks ? graph.op('Div', [turned, peaks]) : turned;
    const products = form.slices.map((blocks) => this.#product(levelled, use, blocks));
    // No two nodes may have one name.
    for (const [at, { producer }] of products.entries())
      if (at && producer?.name) producer.name += `_stretch_${at + 1}`;
    let y = this.#joined(products, -1);
    if (peaks) y = graph.op('Mul', [y, peaks]);
    if (centring && !this.#intoBias(node, centring.bias)) y = step('Add', y, centring.bias, 'mean_bias');
    else if (form.slices[0].groupSize && (apart || needsBarrier(node)))
      y = graph.op('Concat', [y], { axis: -1 }, `${node.id}_barrier`);
    if (apart) {
      const outliers = step('Gather', node.input, apart.channels, 'loud_channels', { axis: -1 });
      y = graph.op('Add', [y, step('MatMul', outliers, apart.weights, 'loud_weights')], {}, `${node.id}_whole`);
    }
    const bias = node.inputs[2];
    return bias ? graph.op('Add', [y, bias], {}, `${node.id}_biased`) : y;
  }
}

/** A copy of a model with each matrix that has a form in that form. Blocks need opset 21. */
export function emitQuantizedMatmuls(
  model: Graph,
  formOf: (matrix: WeightMatrix) => QuantizedWeight | undefined,
  target: Target,
): Graph {
  const root = model.clone();
  const names = new Map<Tensor, string>();
  editAllScopes(root, (graph) => {
    inferShapes(graph);
    const writer = new Writer(root, graph, names, target);
    for (const use of findMatrixUses(graph)) {
      const form = formOf(use.matrix);
      if (form) graph.replace(use.node.output, use.isLookup ? writer.lookUp(use, form) : writer.multiply(use, form));
    }
    decomposeUnsupportedGelus(graph);
  });
  root.prune();
  return root;
}
