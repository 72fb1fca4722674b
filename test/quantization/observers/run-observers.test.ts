/** Tests what all observers share: the runners, and the way out of If branches. */

import { describe, expect, test } from 'vitest';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { findModelMatrices } from '../../../src/passes/patterns/weight-matrices.js';
import { observeInputRows } from '../../../src/quantization/observers/input-rows.js';
import { StreamingMinMaxObserver } from '../../../src/quantization/observers/min-max.js';
import { withObservers } from '../../../src/quantization/observers/run-observers.js';
import { model } from '../../support/build.js';
import { graphOf } from '../../support/run.js';

const WIDTH = 96;
const shape = ['rows', WIDTH];

/** Returns a feed of one row, which starts with `first` and is otherwise zero. */
const feedOf = (first) => ({
  x: { type: 'float32', dims: [1, WIDTH], data: new Float32Array(WIDTH).fill(first, 0, 1) },
});

/** A model that multiplies its input by `factor`, in a tensor called `name`, and then by a matrix. */
const layer = (name, factor) =>
  model(
    (net, x) => {
      const scaled = net.graph.op('Mul', [x, net.floats(factor)], {}, name);
      return net.op('MatMul', [scaled, net.noise([WIDTH, WIDTH])]);
    },
    { shape },
  );

/** A model that runs `whenAbove` if its input's sum is over `threshold`, and else `otherwise`. */
function branching(threshold, whenAbove, otherwise) {
  const choose = (net, x) => {
    const { graph } = net;
    const total = graph.op('ReduceSum', [x], { keepdims: 0 }, `total_${threshold}`);
    const bound = graph.constant(Tensor.from('float32', [threshold], []), `bound_${threshold}`);
    const condition = graph.op('Greater', [total, bound], {}, `above_${threshold}`);
    return graph.op('If', [condition], {}, `if_${threshold}`);
  };
  const outer = decodeModel(model(choose, { shape }));
  const branch = (name, source) => ({ name, type: 5, g: { ...decodeModel(source).graph, input: [] } });
  outer.graph.node.at(-1).attribute = [branch('then_branch', whenAbove), branch('else_branch', otherwise)];
  return encodeModel(outer);
}

const nested = () => graphOf(branching(0, branching(10, layer('large', 2), layer('small', 3)), layer('negative', 4)));

/** Runs a graph on one feed for each of `firstValues`, and returns each recorded [name, min, max]. */
async function recordMinMax(graph, firstValues, names, namesInBranches, options) {
  const records = [];
  const record = (name, min, max) => records.push([name, min[0], max[0]]);
  const axes = new Map(names.map((name) => [name, undefined]));
  await withObservers(
    [graph],
    (observed) => [new StreamingMinMaxObserver(observed, axes, record, new Set(namesInBranches))],
    async ([runner]) => {
      for (const first of firstValues) await runner.run(feedOf(first));
    },
    options,
  );
  return records;
}

describe.each([{}, { singleSession: true }, { dropModelOutputs: true }])('with %j', (options) => {
  test('a tensor in a nested If is observed only on the runs that take its branch', async () => {
    expect(await recordMinMax(nested(), [20, -1, 5], ['x'], ['large', 'small', 'negative'], options)).toEqual([
      ['x', 0, 20],
      ['large', 0, 40],
      ['x', -1, 0],
      ['negative', -4, 0],
      ['x', 0, 5],
      ['small', 0, 15],
    ]);
  });
});

test('a branch that never runs records nothing', async () =>
  expect(await recordMinMax(nested(), [1, 2], [], ['large', 'negative'])).toEqual([]));

test('infinite values are recorded, inside and outside a branch', async () =>
  expect(await recordMinMax(nested(), [-Infinity], ['x'], ['negative'])).toEqual([
    ['x', -Infinity, 0],
    ['negative', -Infinity, 0],
  ]));

test('input rows come from the branch that ran, and a branch that never runs has none', async () => {
  const graph = nested();
  const matrices = findModelMatrices([graph]);
  const runModel = async ([runner]) => {
    for (const first of [20, 5, 30]) await runner.run(feedOf(first));
  };
  const statistics = await observeInputRows([graph], { matrices, withHessians: true, runModel });
  const observed = matrices.map(({ matrix }) => statistics.get(matrix));
  expect(observed.map(({ rows }) => rows.map((row) => row[0]))).toEqual([[40, 60], [15], []]);
  expect(observed.map(({ hessian }) => hessian.patchCount)).toEqual([2, 1, 0]);
});

test("each graph has its own observers, and its runner returns only the model's outputs", async () => {
  const graphs = [graphOf(layer('scaled', 2)), graphOf(layer('scaled', 3))];
  const maxima = [[], []];
  await withObservers(
    graphs,
    (graph, index) => [
      new StreamingMinMaxObserver(graph, new Map([['scaled', undefined]]), (_name, _min, max) =>
        maxima[index].push(max[0]),
      ),
    ],
    async (runners) => {
      for (const index of [1, 0, 1])
        expect(Object.keys(await runners[index].run(feedOf(1)))).toEqual(graphs[index].outputs.map(({ name }) => name));
    },
  );
  expect(maxima).toEqual([[2], [3, 3]]);
});
