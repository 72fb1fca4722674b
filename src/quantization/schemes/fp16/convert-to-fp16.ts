/**
 * Converts a graph to mixed fp16 and fp32 arithmetic, with Casts at the boundaries. Its inputs and outputs keep their
 * types. A *part* is one ONNX graph of the model. Its If branches are *flattened* (inlined into the main graph) for the
 * conversion, and restored afterwards.
 */

import { required } from '../../../common/errors.js';
import { formatCount } from '../../../common/format.js';
import type { Job } from '../../../common/job.js';
import type { Dataset } from '../../../data/dataset.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { castValues, Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import { SHAPE_READING_OPS } from '../../../ir/operators.js';
import { withLiftedConstants } from '../../../passes/lift-constants.js';
import { recordShapes } from '../../../passes/record-shapes.js';
import { type FlattenedPart, flattenBranches } from '../../prepare/flatten-branches.js';
import { FP16_DEFAULTS } from './defaults.js';
import { findStoredConstant, listFloatOperands, selectFp16Nodes } from './select-fp16-nodes.js';

/** Makes these nodes compute in fp16. Consecutive fp16 nodes are connected directly, with no Casts between them. */
function convertNodes(graph: Graph, fp16Nodes: ReadonlySet<Node>): void {
  const fp16Versions = new Map<Value, Value>();
  const addCast = (value: Value, type: 'float16' | 'float32'): Value =>
    graph.op('Cast', [value], { to: DATA_TYPES[type] }, `${value.name}_${type}`);

  const getFp16Version = (value: Value): Value => {
    const fp16Value = fp16Versions.get(value) ?? createFp16Version(value);
    fp16Versions.set(value, fp16Value);
    return fp16Value;
  };
  const createFp16Version = (value: Value): Value => {
    const { constant, producer } = value;
    if (constant) {
      const data = castValues('float16', constant.floats());
      return graph.constant(Tensor.of({ type: 'float16', dims: constant.dims, data }), value.name);
    }
    // A Transpose or an Identity of a constant is repeated in fp16, so that a tied embedding is still stored only once.
    if (producer && findStoredConstant(value))
      return graph.op(producer.type, [getFp16Version(producer.input)], Object.fromEntries(producer.attributes));
    const isGroupWiseDq = producer?.type === 'DequantizeLinear' && producer.number('block_size', 0);
    const groupScales = isGroupWiseDq ? producer.inputs[1] : undefined;
    if (!producer || !groupScales) return addCast(value, 'float16');
    // A group-wise DQ fuses only with a MatMul that reads it directly. A DQ's output has the type of its scales, so the
    // scales are cast to fp16 in place of the output.
    producer.setInput(1, addCast(groupScales, 'float16'));
    return value;
  };

  for (const node of graph.nodes().filter((candidate) => fp16Nodes.has(candidate))) {
    for (const operand of listFloatOperands(node)) node.replaceInput(operand, getFp16Version(operand));
    for (const result of node.results.filter(({ type }) => type === 'float32')) {
      // Every result is cast back to fp32. The Cast is pruned below if all consumers end up reading the fp16 value.
      graph.insertAfterProducer(result, (output) => addCast(output, 'float32'), `${result.name}_float16`);
      const fp16Result = required(result.producer, 'Cast').input;
      fp16Versions.set(result, fp16Result);
      for (const consumer of [...result.consumers])
        if (SHAPE_READING_OPS.has(consumer.typeUnlessExcluded)) consumer.setInput(0, fp16Result);
    }
  }
  graph.prune();
}

/**
 * Returns a copy of a part with its branches flattened and its shapes recorded, ready to be observed and converted.
 * @param calls The part's inputs on the calibration samples, with one entry for each run of the graph. A few entries
 * are run to find which If branches are taken.
 */
export async function prepareForFp16(source: Graph, calls: Dataset, job: Job): Promise<FlattenedPart> {
  // `withLiftedConstants` turns Constant nodes into initializers.
  const flattened = await flattenBranches(
    withLiftedConstants(source),
    calls.subsample(FP16_DEFAULTS.branchDiscoveryCalls),
    job,
  );
  await recordShapes(flattened.graph, (await flattened.calls.first()).feed);
  return flattened;
}

/**
 * Converts a part to fp16, except for the nodes that would overflow, underflow or lose needed precision.
 *
 * @param maxMagnitudes The largest absolute value that was observed in each tensor, by name.
 * @param isSynthetic Whether `maxMagnitudes` come from one synthetic sample, and so need a wider safety margin.
 */
export function convertPartToFp16(
  { graph, hasFlattenedBranches, restoreBranches }: FlattenedPart,
  maxMagnitudes: ReadonlyMap<string, number>,
  isSynthetic: boolean,
  job: Job,
): Graph {
  const fp16Nodes = selectFp16Nodes(graph, maxMagnitudes, { isSynthetic, hasBranches: hasFlattenedBranches });
  job.log(`${formatCount(fp16Nodes.size, 'node')} compute in float16`);
  convertNodes(graph, fp16Nodes);
  return restoreBranches(graph);
}
