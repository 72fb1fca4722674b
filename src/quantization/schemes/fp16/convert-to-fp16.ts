import { required } from '../../../common/errors.js';
import { formatCount } from '../../../common/format.js';
import type { Job } from '../../../common/job.js';
import type { Dataset } from '../../../data/dataset.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { castValues, Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import { SHAPE_ONLY_OPS } from '../../../ir/operators.js';
import { withLiftedConstants } from '../../../passes/lift-constants.js';
import { recordShapes } from '../../../passes/record-shapes.js';
import { type FlattenedPart, flattenBranches } from '../../prepare/flatten-branches.js';
import { storeLargeConstantsAsFp16 } from '../../qdq/emit/store-weights.js';
import { findStoredConstant, listFloatOperands, selectFp16Nodes } from './select-fp16-nodes.js';

function convert(graph: Graph, halves: ReadonlySet<Node>): void {
  const twins = new Map<Value, Value>();
  const cast = (x: Value, type: 'float16' | 'float32'): Value =>
    graph.op('Cast', [x], { to: DATA_TYPES[type] }, `${x.name}_${type}`);
  const twin = (x: Value): Value => {
    const made = twins.get(x) ?? twinOf(x);
    twins.set(x, made);
    return made;
  };
  const twinOf = (x: Value): Value => {
    const { constant, producer } = x;
    if (constant)
      return graph.constant(
        Tensor.of({ type: 'float16', dims: constant.dims, data: castValues('float16', constant.floats()) }),
        x.name,
      );
    // A table that the last layer reads turned is still stored once.
    if (producer && findStoredConstant(x))
      return graph.op(producer.type, [twin(producer.input)], Object.fromEntries(producer.attributes));
    // Blocks fuse only with a MatMul that reads their DQ directly. It gives the type of its scales.
    const scales =
      producer?.type === 'DequantizeLinear' && producer.number('block_size', 0) ? producer.inputs[1] : undefined;
    if (!producer || !scales) return cast(x, 'float16');
    producer.setInput(1, cast(scales, 'float16'));
    return x;
  };
  for (const node of graph.nodes().filter((own) => halves.has(own))) {
    for (const x of listFloatOperands(node)) node.replaceInput(x, twin(x));
    for (const result of node.results.filter(({ type }) => type === 'float32')) {
      graph.insertAfterProducer(result, (raw) => cast(raw, 'float32'), `${result.name}_float16`);
      const raw = required(result.producer, 'Cast').input;
      twins.set(result, raw);
      for (const reader of [...result.consumers]) if (SHAPE_ONLY_OPS.has(reader.op)) reader.setInput(0, raw);
    }
  }
  graph.prune();
}

/** These calls only show which branches are taken, and the tensors' sizes. */
const SHAPE_CALLS = 32;

/** A copy of a part with its branches opened and its shapes noted, ready to be observed and converted. */
export async function prepareForFp16(source: Graph, calls: Dataset, job: Job): Promise<FlattenedPart> {
  const opened = await flattenBranches(withLiftedConstants(source), calls.take(SHAPE_CALLS), job);
  await recordShapes(opened.graph, (await opened.calls.first()).feed);
  return opened;
}

/** Makes a part compute in float16, but for what would overflow or underflow at these peaks. Its inputs and outputs keep their types. */
export function convertPartToFp16(
  { graph, hasFlattenedBranches: isFlat, restoreBranches: close }: FlattenedPart,
  peaks: ReadonlyMap<string, number>,
  isGuess: boolean,
  job: Job,
): Graph {
  const halves = selectFp16Nodes(graph, peaks, { isGuess, hasBranches: isFlat });
  job.log(`${formatCount(halves.size, 'node')} compute in float16`);
  convert(graph, halves);
  return storeLargeConstantsAsFp16(close(graph));
}
