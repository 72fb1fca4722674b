import { seenSize } from '../../graph/dims.js';
import { amidConvs } from '../../rewrite/amid-convs.js';
import { inherit, liveNodes, type Rewrite } from '../../rewrite/rewrite.js';
import { lowers } from '../../targets/settings.js';

/** x + x · gate becomes x · (gate + 1), which moves the Add from the whole map to the much smaller gate. */
export const lowerExciteResiduals: Rewrite = {
  name: 'lower-excite-residuals',
  suits: lowers,
  apply(graph, { target }) {
    const inside = amidConvs(graph, target);
    for (const mul of liveNodes(graph, 'Mul')) {
      const add = mul.output.soleConsumer;
      const x = add?.operands.find((value) => value !== mul.output);
      const gate = mul.operands.find((value) => value !== x);
      if (add?.op !== 'Add' || !inside.has(add) || !x || !gate || !mul.inputs.includes(x)) continue;
      if (seenSize(gate) >= seenSize(x)) continue;
      graph.replace(add.output, inherit(graph.add('Mul', [x, graph.op('Add', [gate, graph.scalar(1)])]), mul));
    }
  },
};
