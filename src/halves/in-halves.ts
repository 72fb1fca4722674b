import { gather, type Probe } from '../calibrate/gather.js';
import type { Dataset } from '../data/dataset.js';
import { withHalves } from '../emit/store-weights.js';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { asFloats, Tensor, valuesAs } from '../graph/tensor.js';
import { DATA_TYPES } from '../onnx/tensors.js';
import { openBranches } from '../prepare/open-branches.js';
import { count } from '../report/format.js';
import { withLiftedConstants } from '../rewrite/lift-constants.js';
import { noteShapes } from '../rewrite/observe.js';
import type { Feed } from '../runtime/session.js';
import { required } from '../support/errors.js';
import type { Job } from '../support/job.js';
import { SHAPE_READERS } from '../targets/operators.js';
import { chooseHalves, floatsOf, staticValues, storedBehind } from './choose-halves.js';

/** Ranges have headroom, so a few calls show them well enough. */
const MOST_CALLS = 32;

async function peaksOf(graph: Graph, calls: Dataset): Promise<Map<string, number>> {
  const statics = staticValues(graph);
  const used = graph.values().filter(({ producer, consumers }) => producer || consumers.size);
  const names = used.flatMap((value) => (value.type === 'float32' && !statics.has(value) ? value.name : []));
  const peaks = new Map(names.map((name) => [name, 0]));
  const attach = (probed: Graph): [Probe] => {
    const outputs = names.map((name) =>
      probed.addOutput(probed.op('ReduceMax', [probed.op('Abs', [probed.value(name)])], { keepdims: 0 })),
    );
    const take = (results: Feed): void => {
      for (const [at, name] of names.entries())
        peaks.set(name, Math.max(peaks.get(name) ?? 0, asFloats(results[outputs[at]])[0]));
    };
    return [{ take }];
  };
  await gather(graph, [calls], attach, 'Measuring ranges');
  return peaks;
}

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
        Tensor.of({ type: 'float16', dims: constant.dims, data: valuesAs('float16', constant.floats()) }),
        x.name,
      );
    // A table that the last layer reads turned is still stored once.
    if (producer && storedBehind(x))
      return graph.op(producer.type, [twin(producer.input)], Object.fromEntries(producer.attributes));
    // Blocks fuse only with a MatMul that reads their DQ directly. It gives the type of its scales.
    const scales =
      producer?.type === 'DequantizeLinear' && producer.number('block_size', 0) ? producer.inputs[1] : undefined;
    if (!producer || !scales) return cast(x, 'float16');
    producer.setInput(1, cast(scales, 'float16'));
    return x;
  };
  for (const node of graph.nodes().filter((own) => halves.has(own))) {
    for (const x of floatsOf(node)) node.replaceInput(x, twin(x));
    for (const result of node.results.filter(({ type }) => type === 'float32')) {
      graph.interpose(result, (raw) => cast(raw, 'float32'), `${result.name}_float16`);
      const raw = required(result.producer, 'Cast').input;
      twins.set(result, raw);
      for (const reader of [...result.consumers]) if (SHAPE_READERS.has(reader.op)) reader.setInput(0, raw);
    }
  }
  graph.prune();
}

/** A copy of a model that computes in float16, but for what would overflow or underflow on these calls. Its inputs and outputs keep their types. */
export async function inHalves(source: Graph, given: Dataset, isGuess: boolean, job: Job): Promise<Graph> {
  const { graph, calls, isFlat, close } = await openBranches(withLiftedConstants(source), given.take(MOST_CALLS), job);
  await noteShapes(graph, (await calls.first()).feed);
  const halves = chooseHalves(graph, await peaksOf(graph, calls), { isGuess, hasBranches: isFlat });
  job.log(`${count(halves.size, 'node')} compute in float16`);
  convert(graph, halves);
  return withHalves(close(graph));
}
