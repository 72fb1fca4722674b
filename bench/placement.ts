// Placement is linear: ten times the Convs should take about ten times as long.
import { Graph } from '../src/graph/graph.js';
import type { Value } from '../src/graph/node.js';
import { Tensor } from '../src/graph/tensor.js';
import { place } from '../src/plan/place.js';
import { TARGETS } from '../src/targets/targets.js';

function residualChain(convs: number): Graph {
  const graph = new Graph(13);
  const conv = (x: Value): Value =>
    graph.op('Conv', [x, graph.constant(Tensor.from('float32', new Float32Array(16), [4, 4, 1, 1]))]);
  let x = graph.value('x');
  graph.inputs.push(x);
  for (let count = 0; count < convs; count += 2) x = graph.op('Add', [x, conv(graph.op('Relu', [conv(x)]))]);
  graph.addOutput(x);
  return graph;
}

const SIZES = [1000, 10_000];
const graphs = SIZES.map(residualChain);
const rounds = Array.from({ length: 21 }, () =>
  graphs.map((graph) => {
    const start = performance.now();
    place(graph, { target: TARGETS.cpu, placement: 'fusion-aware' });
    return performance.now() - start;
  }),
);
const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];
for (const [index, convs] of SIZES.entries())
  console.log(`${convs} Convs: ${median(rounds.map((times) => times[index])).toFixed(1)} ms`);
console.log(`Ratio: ${median(rounds.map(([small, large]) => large / small)).toFixed(1)}`);
