import { sum } from '../../../common/math.js';
import { isFloatInput } from '../../../data/audio/audio-input.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import type { MatrixSensitivity } from '../../../models/protocols/protocol.js';
import { findMatrixUses } from '../../../passes/patterns/weight-matrices.js';
import type { RoundingResidual } from '../../rounding/round-matrix.js';
import { analyzeSensitivity, type SensitivityInputs } from './sensitivity-analysis.js';

/** The survey, at the result of each use of a matrix. `inputSensitivity` is the same for the graph's inputs, over all their values. */
export async function analyzeMatrixSensitivity(
  source: Graph,
  surveyInputs: SensitivityInputs,
): Promise<{ uses: MatrixSensitivity[]; inputSensitivity: number }> {
  const graph = source.clone();
  // The survey goes by the second axis.
  const points = findMatrixUses(graph).map(({ node, matrix, isLookup: isLookup }) => {
    let name = '';
    const throughRows = (raw: Value): Value => {
      const rows = graph.op('Flatten', [raw], { axis: -1 }, 'rows');
      name = rows.name;
      return graph.op('Reshape', [rows, graph.op('Shape', [raw])]);
    };
    graph.insertAfterProducer(node.output, throughRows, 'product');
    return { matrix, isLookup, name };
  });
  const inputs = graph.inputs.filter(isFloatInput).map(({ name }) => name);
  const surveyed = await analyzeSensitivity(
    graph,
    new Set([...points.map(({ name }) => name), ...inputs]),
    surveyInputs,
  );
  return {
    uses: points.flatMap(({ name, ...use }) => {
      const perChannel = surveyed.get(name)?.sensitivity;
      return perChannel ? [{ ...use, perChannel }] : [];
    }),
    inputSensitivity: sum(inputs.flatMap((name) => [...(surveyed.get(name)?.sensitivity ?? [])])),
  };
}

/**
 * What the rounding of each of a matrix's outputs adds to the answers' error. Nothing, where the survey reached none of
 * its uses. A table's rows are taken to be looked up as often as its products count, and otherwise all alike.
 */
export function predictErrorPerOutputChannel(
  residue: RoundingResidual,
  uses: readonly MatrixSensitivity[] | undefined,
): Float64Array | undefined {
  if (!uses) return undefined;
  const products = uses.filter(({ isLookup }) => !isLookup);
  const lookups = uses.filter(({ isLookup }) => isLookup);
  const errors = residue.byOutput.map((noise, o) => noise * sum(products.map(({ perChannel }) => perChannel[o])));
  const ofProducts = sum([...errors]);
  const ofLookups = sum(
    [...residue.byInput].map((noise, k) => noise * sum(lookups.map(({ perChannel }) => perChannel[k]))),
  );
  return errors.map((error) => error + ofLookups * (ofProducts ? error / ofProducts : 1 / errors.length));
}
