// Placement is linear: ten times the Convs should take about ten times as long.
import { Graph } from '../dist/graph/graph.js';
import { Tensor } from '../dist/graph/tensor.js';
import { place } from '../dist/plan/place.js';
import { TARGETS } from '../dist/targets/targets.js';

function residualChain(convs) {
  const graph = new Graph(13);
  const conv = (x) => graph.op('Conv', [x, graph.constant(Tensor.from('float32', new Float32Array(16), [4, 4, 1, 1]))]);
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
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
for (const [index, convs] of SIZES.entries())
  console.log(`${convs} Convs: ${median(rounds.map((times) => times[index])).toFixed(1)} ms`);
console.log(`Ratio: ${median(rounds.map(([small, large]) => large / small)).toFixed(1)}`);
