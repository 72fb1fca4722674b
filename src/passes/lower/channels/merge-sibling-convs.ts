import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import {
  type ConvSizes,
  type CostModel,
  estimateKernelTime,
  getConvSizes,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import { sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, biasOrZeros, createLazyTensor, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { countingMatches } from '../../pass.js';
import { inheritNameAndPrecision, type Rewrite } from '../../rewrite.js';

/** Equal for Convs that slide over their inputs alike. */
function windowKey({ node, weight }: Layer): string {
  const lists = ['strides', 'dilations', 'pads'].map((name) => node.ints(name));
  return JSON.stringify([weight.dims.slice(1), lists, node.text('auto_pad', 'NOTSET')]);
}

function floatTime(sizes: ConvSizes, costs: CostModel): number {
  return estimateKernelTime(costs, ...selectFloatConvKernel(sizes, costs.floatBlock));
}

function mergedSizes(convs: readonly Layer[]): ConvSizes {
  return { ...getConvSizes(convs[0]), outputs: sum(convs.map(({ outputs }) => outputs)) };
}

/** The Split copies every result. */
function pays(convs: readonly Layer[], costs: CostModel): boolean {
  const apart = sum(convs.map((conv) => floatTime(getConvSizes(conv), costs)));
  const copies = estimateKernelTime(costs, 'floatCopy', sum(convs.map(({ node }) => sampleElementCount(node.output))));
  return floatTime(mergedSizes(convs), costs) + copies < apart;
}

/** One Conv with the output channels of all of these, in order. */
function stacked(graph: Graph, x: Value, convs: readonly Layer[], group: number): Value {
  const [{ node, weight }] = convs;
  const merged = graph.add('Conv', [x], { ...Object.fromEntries(node.attributes), group }, `${node.id}_siblings`);
  const weights = createLazyTensor(weight.dims.with(0, sum(convs.map(({ outputs }) => outputs))), () =>
    Float32Array.from(convs.flatMap((conv) => [...conv.weight.floats()])),
  );
  const biases = convs.flatMap((conv) => [...biasOrZeros(conv)]);
  setWeights(graph, merged, weights, biases);
  return inheritNameAndPrecision(merged, node);
}

/** The Convs that filter each result channel by channel, if every one has such a Conv and all slide alike. */
function filtersAfter(convs: readonly Layer[]): Layer[] | undefined {
  const filters = convs.flatMap(({ node, outputs }) => {
    const next = asConv(node.output.soleConsumer);
    return next?.groups === outputs && next.outputs === outputs ? [next] : [];
  });
  return filters.length === convs.length && new Set(filters.map(windowKey)).size === 1 ? filters : undefined;
}

function merge(graph: Graph, convs: readonly Layer[]): void {
  const counts = convs.map(({ outputs }) => outputs);
  const filters = filtersAfter(convs);
  const dense = stacked(graph, convs[0].node.input, convs, 1);
  const whole = filters ? stacked(graph, dense, filters, sum(counts)) : dense;
  const parts = graph.split(whole, counts, 1);
  for (const [part, { node }] of (filters ?? convs).entries()) graph.replace(node.output, parts[part]);
}

/** The dense Convs among these that leave part of a block of channels idle, in sets that slide alike. */
function narrowSets(readers: Iterable<Node>, block: number): Layer[][] {
  const sets = new Map<string, Layer[]>();
  for (const reader of readers) {
    const conv = asConv(reader);
    if (conv?.groups !== 1 || conv.outputs % block === 0) continue;
    const key = windowKey(conv);
    (sets.get(key) ?? sets.set(key, []).get(key))?.push(conv);
  }
  return [...sets.values()].filter(({ length }) => length > 1);
}

/**
 * A detector's heads are Convs with a few outputs each, on one tensor. Kernels work on whole blocks of channels, so
 * one Conv for all of them costs little more than each did.
 */
export const mergeSiblingConvs: Rewrite = {
  name: 'merge-sibling-convs',
  // Scores and boxes would share a grid. Only the survey can tell whether they may.
  isEnabled: (settings) => usesLowerings(settings) && settings.precision === 'auto' && settings.effort === 'default',
  apply(graph, { target: { costs } }) {
    for (const x of countingMatches(graph, graph.values())) {
      if (x.constant) continue;
      for (const convs of narrowSets(x.consumers, CHANNEL_MULTIPLES.outputBlock))
        if (pays(convs, costs)) merge(graph, convs);
    }
  },
};
