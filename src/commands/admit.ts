import type { QuantizationOptions } from '../api/options.js';
import type { Graph } from '../graph/graph.js';
import type { Node } from '../graph/node.js';
import type { ModelFile } from '../onnx/read.js';
import { KenosisError } from '../support/errors.js';
import { QUANTIZED, WEIGHTED } from '../targets/operators.js';
import { markExcluded } from './exclude.js';

export function nothingToQuantize(name: string, graph: Graph): KenosisError {
  const layers = graph.nodes().filter((node) => node.standard && WEIGHTED.has(node.type));
  const type = layers.map((node) => node.inputs[1]?.constant?.type).find((type) => type && type !== 'float32');
  if (type && !layers.some((node) => node.inputs[1]?.constant?.type === 'float32')) {
    return new KenosisError(
      'unsupported-model',
      `${name} computes in ${type}. Export it in float32, and quantize that.`,
    );
  }
  const message = layers.some((node) => node.excluded)
    ? `${name} has nothing left to quantize: every layer is excluded. Narrow --exclude or --exclude-op.`
    : `${name} has nothing to quantize: its main graph has no Conv, Gemm or MatMul whose second input is a constant weight. If its layers are inside functions or control flow, export it with those inlined.`;
  return new KenosisError('nothing-to-quantize', message);
}

/** A node that shows the model to be quantized. A DQ on an integer input alone does not. */
export function quantizedNode(graph: Graph): Node | undefined {
  const dequantizesWeight = ({ type, inputs }: Node): boolean =>
    type === 'DequantizeLinear' && !graph.inputs.some((input) => input === inputs[0]);
  return graph.nodes().find((node) => QUANTIZED.test(node.type) || dequantizesWeight(node));
}

/** The graph to work on. It refuses, before any sample is read, the models that plainly cannot gain. */
export function admitted({ name, modernized }: ModelFile, options: QuantizationOptions): Graph {
  const graph = modernized();
  markExcluded(graph, options.exclude ?? [], options.excludeOp ?? []);
  const nodes = graph.nodes();
  const quantized = quantizedNode(graph);
  if (quantized) {
    const problem = `${name} is already quantized (node "${quantized.label}" is a ${quantized.type})`;
    throw new KenosisError(
      'already-quantized',
      `${problem}. Pass the FP32 model, or examine this one with \`kenosis inspect\`.`,
    );
  }
  const mayBeFloat = nodes.filter(
    ({ op, inputs }) => WEIGHTED.has(op) && (inputs[1]?.constant?.type ?? 'float32') === 'float32',
  );
  if (!mayBeFloat.length) throw nothingToQuantize(name, graph);
  return graph;
}
