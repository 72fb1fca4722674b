import { isFloatInput } from '../data/sounds/hearing.js';
import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import type { Surveying } from '../precision/survey/survey.js';
import { survey } from '../precision/survey/survey.js';
import { sum } from '../support/math.js';
import type { Residue } from './round-blocks.js';
import type { Matrix } from './uses.js';
import { matrixUses } from './uses.js';

/** What white noise of variance 1 adds to the answers' error, in each output of a product or each column of a lookup. */
export interface Sensitivity {
  matrix: Matrix;
  looksUp: boolean;
  byChannel: Float64Array;
}

/** The survey, at the result of each use of a matrix. `ofInputs` is the same for the graph's inputs, over all their values. */
export async function surveyUses(
  source: Graph,
  surveying: Surveying,
): Promise<{ uses: Sensitivity[]; ofInputs: number }> {
  const graph = source.clone();
  // The survey goes by the second axis.
  const points = matrixUses(graph).map(({ node, matrix, looksUp }) => {
    let name = '';
    const throughRows = (raw: Value): Value => {
      const rows = graph.op('Flatten', [raw], { axis: -1 }, 'rows');
      name = rows.name;
      return graph.op('Reshape', [rows, graph.op('Shape', [raw])]);
    };
    graph.interpose(node.output, throughRows, 'product');
    return { matrix, looksUp, name };
  });
  const inputs = graph.inputs.filter(isFloatInput).map(({ name }) => name);
  const surveyed = await survey(graph, new Set([...points.map(({ name }) => name), ...inputs]), surveying);
  return {
    uses: points.flatMap(({ name, ...use }) => {
      const byChannel = surveyed.get(name)?.sensitivity;
      return byChannel ? [{ ...use, byChannel }] : [];
    }),
    ofInputs: sum(inputs.flatMap((name) => [...(surveyed.get(name)?.sensitivity ?? [])])),
  };
}

/** What a matrix's rounding adds to the answers' error. Nothing, where the survey reached none of its uses. */
export function errorOf(residue: Residue, uses: readonly Sensitivity[] | undefined): number | undefined {
  const ofUse = ({ looksUp, byChannel }: Sensitivity): number => {
    const noise = looksUp ? residue.byInput : residue.byOutput;
    return byChannel.reduce((total, sensitivity, c) => total + sensitivity * noise[c], 0);
  };
  return uses && sum(uses.map(ofUse));
}
