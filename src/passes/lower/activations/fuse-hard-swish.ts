import { hasFusedNormAndGelu } from '../../../backends/targets/settings.js';
import { addAffine, asAffine, composeAffinesAfter } from '../../../ir/graph/affine.js';
import type { Node } from '../../../ir/graph/node.js';
import { clipBounds } from '../../../ir/operators.js';
import { matchGatedActivation } from '../../patterns/gated-activations.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** A step of arithmetic with one number, as its slope and its offset. */
function lineOf(node: Node | undefined): { slope: number; offset: number } | undefined {
  const affine = node?.operands.every(({ constant }) => !constant || constant.size === 1)
    ? asAffine(node, 1)
    : undefined;
  return affine && { slope: affine.scale[0], offset: affine.shift[0] };
}

/**
 * x · Clip(x + 3, 0, 6) / 6 and its like become x · HardSigmoid(x). The runtime keeps that in a float Conv's blocked
 * layout, where each step of the other form would leave it.
 */
export const fuseHardSwish: Rewrite = {
  name: 'fuse-hard-swish',
  isEnabled: hasFusedNormAndGelu,
  apply(graph, { target }) {
    for (const mul of liveNodes(graph, 'Mul')) {
      const gate = matchGatedActivation(mul);
      const [first, clip, last, ...more] = gate?.steps ?? [];
      const [floor, ceiling = Infinity] = clipBounds(clip) ?? [];
      const line = lineOf(first);
      const after = last ? lineOf(last) : { slope: 1, offset: 0 };
      if (!gate || !line || floor !== 0 || ceiling === Infinity || after?.offset !== 0 || more.length) continue;
      if (!gate.steps.every(({ output }) => output.soleConsumer)) continue;
      const slopes = { alpha: { float: line.slope / ceiling }, beta: { float: line.offset / ceiling } };
      const product = inheritNameAndPrecision(
        graph.add('Mul', [gate.x, graph.op('HardSigmoid', [gate.x], slopes, `${mul.id}_gate`)]),
        mul,
      );
      // The usual division by six comes next, and cancels.
      const { affine, end } = composeAffinesAfter(mul.output, 1);
      const factor = ceiling * after.slope;
      const rest = {
        scale: affine.scale.map((scale) => (Math.abs(scale * factor - 1) < 1e-6 ? 1 : scale * factor)),
        shift: affine.shift,
      };
      graph.replace(end, addAffine(graph, Object.assign(product, { dims: mul.output.dims }), rest, 1));
    }
    // An NPU has one kernel for the whole, and then rounds no gate.
    for (const gate of target.qdqCoverage === 'all' ? liveNodes(graph, 'HardSigmoid') : []) {
      const mul = gate.output.soleConsumer;
      const isUsual = Math.abs(6 * gate.number('alpha', 0.2) - 1) < 1e-5 && gate.number('beta', 0.5) === 0.5;
      if (isUsual && mul?.op === 'Mul' && mul.operands.includes(gate.input))
        graph.replace(mul.output, inheritNameAndPrecision(graph.add('HardSwish', [gate.input]), mul));
    }
  },
};
