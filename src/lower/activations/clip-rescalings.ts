import { uniformAffine } from '../../graph/affine.js';
import { absorbAffines, asConv, biasOf, type Layer } from '../../graph/layer.js';
import type { Value } from '../../graph/node.js';
import { staysFloat } from '../../graph/precision.js';
import { inherit, liveNodes, type Rewrite } from '../../rewrite/rewrite.js';
import { readersOf } from '../../targets/operators.js';
import { lowers } from '../../targets/settings.js';

/** Gains pass through these, on their way to a layer. */
const PASSES_GAINS = /^(Concat|Pad|MaxPool)$/;

/** A helper is where gains are written, so one that an integer layer may read has to stay. */
function staysInFloat(x: Value): boolean {
  return readersOf(x).every((reader) =>
    PASSES_GAINS.test(reader.op) ? staysInFloat(reader.output) : staysFloat(asConv(reader)?.node),
  );
}

/** The scale and the shift of a helper that treats all channels alike. */
function uniformStep(helper: Layer): { scale: number; shift: number } | undefined {
  if (!helper.node.helper || helper.taps > 1) return undefined;
  const scales = helper.weight.floats();
  const shifts = biasOf(helper);
  const alike = scales.every((scale) => scale === scales[0]) && shifts.every((shift) => shift === shifts[0]);
  return alike && scales[0] ? { scale: scales[0], shift: shifts[0] } : undefined;
}

/** In float, a · Relu(x) + b is a · x + b clipped at b. The Conv that makes x takes in all of that. */
export const clipRescalings: Rewrite = {
  name: 'clip-rescalings',
  suits: lowers,
  apply(graph) {
    for (const relu of liveNodes(graph, 'Relu')) {
      const conv = relu.input.soleConsumer && asConv(relu.input.producer);
      const helper = asConv(relu.output.soleConsumer);
      const step = helper && uniformStep(helper);
      if (!conv || !staysFloat(conv.node) || !step || !staysFloat(helper.node) || !staysInFloat(helper.node.output))
        continue;
      absorbAffines(graph, conv, { after: uniformAffine(conv.outputs, step.scale, step.shift) });
      const bound = graph.scalar(step.shift);
      const clip = graph.add('Clip', step.scale > 0 ? [relu.input, bound] : [relu.input, undefined, bound]);
      graph.replace(helper.node.output, inherit(clip, relu));
    }
  },
};
