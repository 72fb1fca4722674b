import { usesLowerings } from '../../backends/targets/settings.js';
import { addPerChannelConstant } from '../../ir/graph/affine.js';
import { staticChannelCount } from '../../ir/graph/dims.js';
import type { Value } from '../../ir/graph/node.js';
import { copyScaling, isWorthScaling } from '../../ir/graph/precision.js';
import { dataConsumers, dataInputs, findValuesAfterAnyLayer, VALUE_PRESERVING_OPS } from '../../ir/operators.js';
import { countingMatches } from '../../passes/pass.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { placeQdqPairs } from '../qdq/fusion-aware-placement.js';
import { traceChannels } from './trace-channels.js';

/**
 * Puts a Mul by ones wherever integers start from a float tensor whose producer cannot write gains. Equalizing
 * then puts the gains into that Mul, or takes it out again.
 */
export const insertEqualizationScales: Rewrite = {
  name: 'insert-equalization-scales',
  isEnabled: (settings) => settings.effort !== 'fast' && usesLowerings(settings),
  apply(graph, settings) {
    const placement = placeQdqPairs(graph, settings);
    const { integerNodes: integer } = placement;
    const map = traceChannels(graph, placement, () => true);
    // An input's own channels are seldom uneven, and a Mul there is costly.
    const computed = findValuesAfterAnyLayer(graph.nodes());
    const isFloat = (value: Value): boolean => {
      const { producer } = value;
      return (
        !producer || !integer.has(producer.id) || (VALUE_PRESERVING_OPS.has(producer.type) && isFloat(producer.input))
      );
    };
    for (const value of countingMatches(graph, graph.values())) {
      const readers = dataConsumers(value).filter(
        (node) => integer.has(node.id) && !VALUE_PRESERVING_OPS.has(node.type) && dataInputs(node).includes(value),
      );
      const channels = staticChannelCount(value) ?? 0;
      const wanted = isWorthScaling(value, computed.has(value) || readers.some(({ type }) => type === 'Gemm'));
      if (!readers.length || channels < 2 || !wanted || !isFloat(value)) continue;
      const classes = map.tensors.get(value.name)?.classes;
      if (classes?.some((id) => !map.frozenClasses.has(id))) continue;
      const ones = addPerChannelConstant(graph, new Float32Array(channels).fill(1), value, 1);
      const scaled = graph.op('Mul', [value, ones], {}, `${value.name}_scaled`);
      copyScaling(scaled, value);
      for (const reader of readers) reader.replaceInput(value, scaled);
    }
  },
};
