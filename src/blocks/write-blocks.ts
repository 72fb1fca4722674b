import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';
import { editEverywhere, scopesOf } from '../onnx/bodies.js';
import { DATA_TYPES } from '../onnx/tensors.js';
import { inherit } from '../rewrite/rewrite.js';
import type { Job } from '../support/job.js';
import { conditioningFor, inputFactors, weightFactors } from './conditioning.js';
import { type Blocks, roundInBlocks, timesMatrix, weightsOfInputs } from './round-blocks.js';
import { ByMatrix, blockFor, type Matrix, type MatrixUse, matrixUses } from './uses.js';

/** All that is written for one matrix. */
interface Form extends Blocks {
  block: number;
  centring?: { means: Tensor; bias: Tensor };
  factors?: Tensor;
  apart?: { channels: Tensor; weights: Tensor };
}

export type RowsOf = (matrix: Matrix) => readonly Float32Array[];

function formOf(matrix: Matrix, rowsOf: RowsOf, most: number, isTable: boolean): Form | undefined {
  const block = blockFor(matrix, most);
  const steps = conditioningFor(matrix, rowsOf(matrix), { block, isTable });
  const { means, gains, loud } = steps;
  const blocks = roundInBlocks(matrix, block, weightFactors(steps, matrix.inputs, isTable));
  return (
    blocks && {
      ...blocks,
      block,
      centring: means && { means: Tensor.from('float32', means), bias: timesMatrix(means, matrix) },
      factors: (gains ?? loud) && Tensor.from('float32', inputFactors(steps, matrix.inputs)),
      apart: loud && { channels: Tensor.from('int64', loud), weights: weightsOfInputs(loud, matrix) },
    }
  );
}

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
  ) {}

  #stored(tensor: Tensor, hint: string): Value {
    const name = this.names.get(tensor) ?? this.root.constant(tensor, hint).name;
    this.names.set(tensor, name);
    return this.graph.define(name);
  }

  #inFloat32(x: Value, { type }: Tensor): Value {
    return type === 'float32' ? x : this.graph.op('Cast', [x], { to: DATA_TYPES.float32 }, `${x.name}_float`);
  }

  #blocks({ name }: Matrix, { codes, scales }: Form): Value[] {
    return [this.#stored(codes, `${name}_quantized`), this.#stored(scales, `${name}_scale`)];
  }

  /**
   * The runtime fuses only blocks along the first axis, and in a subgraph only constants of that subgraph. A Transpose
   * or a Reshape gives it both, since it folds them when it loads the model.
   */
  #asKernelReads(stored: Value, { dims }: Tensor, { byOutput }: Matrix): Value {
    const { graph, root } = this;
    if (byOutput) return graph.op('Transpose', [stored], { perm: [1, 0] }, `${stored.name}_transposed`);
    return graph === root ? stored : graph.op('Reshape', [stored, graph.ints(dims)], {}, `${stored.name}_local`);
  }

  /** Only the rows that are looked up are restored. A DequantizeLinear here would keep the next layer from fusing. */
  lookUp({ node, matrix }: MatrixUse, form: Form): Value {
    const { graph } = this;
    const [codes, scales] = this.#blocks(matrix, form).map((table) =>
      graph.op('Gather', [table, node.inputs[1]], {}, `${table.name}_rows`),
    );
    const blocks = graph.ints(Array.from({ length: matrix.inputs }, (_, k) => Math.floor(k / form.block)));
    const spread = graph.op(
      'Gather',
      [this.#inFloat32(scales, form.scales), blocks],
      { axis: -1 },
      `${scales.name}_spread`,
    );
    return graph.op('Mul', [this.#inFloat32(codes, form.codes), spread], {}, `${node.id}_restored`);
  }

  multiply({ node, matrix }: MatrixUse, form: Form): Value {
    const { graph } = this;
    const { centring, factors, apart } = form;
    const step = (type: string, x: Value, tensor: Tensor, role: string, attributes = {}): Value =>
      graph.op(type, [x, this.#stored(tensor, `${matrix.name}_${role}`)], attributes, `${node.id}_by_${role}`);

    const [codes, scales] = this.#blocks(matrix, form);
    const blocks = [
      this.#asKernelReads(codes, form.codes, matrix),
      this.#inFloat32(this.#asKernelReads(scales, form.scales, matrix), form.scales),
    ];
    const weights = graph.op('DequantizeLinear', blocks, { axis: 0, block_size: form.block }, `${node.id}_weights`);

    const centred = centring ? step('Sub', node.input, centring.means, 'means') : node.input;
    const scaled = factors ? step('Mul', centred, factors, 'gains') : centred;
    let y = inherit(graph.add('MatMul', [scaled, weights], {}, `${node.id}_product`), node);
    if (centring) y = step('Add', y, centring.bias, 'mean_bias');
    else if (apart || needsBarrier(node)) y = graph.op('Sum', [y], {}, `${node.id}_barrier`);
    if (apart) {
      const loud = step('Gather', centred, apart.channels, 'loud_channels', { axis: -1 });
      y = graph.op('Add', [y, step('MatMul', loud, apart.weights, 'loud_weights')], {}, `${node.id}_whole`);
    }
    const bias = node.inputs[2];
    return bias ? graph.op('Add', [y, bias], {}, `${node.id}_biased`) : y;
  }
}

/** A copy of a model at opset 21, with its layers and tables in blocks of at most this many weights. */
export async function inBlocks(model: Graph, rowsOf: RowsOf, most: number, job: Job): Promise<Graph> {
  const uses = scopesOf(model).flatMap(matrixUses);
  const tables = new Set(uses.filter(({ looksUp }) => looksUp).map(({ matrix }) => matrix.tensor));
  const forms = new ByMatrix<Form | undefined>();
  for (const [done, { matrix }] of uses.entries()) {
    await job.step(`Rounding in blocks of ${most}`, done, uses.length);
    if (!forms.get(matrix)) forms.set(matrix, formOf(matrix, rowsOf, most, tables.has(matrix.tensor)));
  }

  const root = model.clone();
  const names = new Map<Tensor, string>();
  editEverywhere(root, (graph) => {
    const writer = new Writer(root, graph, names);
    for (const use of matrixUses(graph)) {
      // A subgraph's own constants are read anew each time that it is opened.
      const form = forms.get(use.matrix) ?? formOf(use.matrix, rowsOf, most, true);
      if (form) graph.replace(use.node.output, use.looksUp ? writer.lookUp(use, form) : writer.multiply(use, form));
    }
  });
  root.prune();
  return root;
}
