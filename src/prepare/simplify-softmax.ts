import type { Graph } from '../graph/graph.js';
import { inherit, liveNodes } from './rewrite.js';

/** Drops the Flatten and Reshape that a raised opset puts around a Softmax, where only the last axis was flattened. */
export function simplifySoftmax(graph: Graph): void {
  for (const softmax of liveNodes(graph, 'Softmax', 'LogSoftmax', 'Hardmax')) {
    const [flatten, reshape] = [softmax.input.producer, softmax.output.soleConsumer];
    if (flatten?.op !== 'Flatten' || reshape?.op !== 'Reshape' || softmax.number('axis', -1) !== -1) continue;
    const [x, shape] = [flatten.input, reshape.inputs[1]?.producer];
    const restores = shape?.op === 'Shape' && shape.input === x && !shape.attributes.size;
    if (!restores || !x.shape || ![-1, x.shape.length - 1].includes(flatten.number('axis', 1))) continue;
    graph.replace(reshape.output, inherit(graph.add(softmax.type, [x], { axis: -1 }), softmax));
  }
}
