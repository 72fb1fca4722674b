import type { Graph } from '../graph/graph.js';
import { asConv } from '../graph/layer.js';
import { CHANNEL_MULTIPLES } from '../targets/targets.js';
import { growConv, roundUp } from './pad-channels.js';
import { liveNodes } from './rewrite.js';

export function lowerFirstLayer(graph: Graph): void {
  for (const node of liveNodes(graph, 'Conv')) {
    const [conv, x] = [asConv(node), node.input];
    if (conv?.groups !== 1 || conv.groupInputs !== 3 || !x.shape || x.producer?.op === 'Transpose') continue;
    const channels = roundUp(conv.groupInputs, CHANNEL_MULTIPLES.input);
    const pads = new Array<number>(2 * x.shape.length).fill(0).with(x.shape.length + 1, channels - conv.groupInputs);
    node.setInput(0, Object.assign(graph.op('Pad', [x, graph.ints(pads)]), { shape: x.shape.with(1, channels) }));
    growConv(graph, conv, conv.outputs, channels);
  }
}
