/** Queries on Reshape nodes that several rewrites share. */

import type { Node, Value } from '../../ir/graph/node.js';

/** Returns whether a Reshape is known to copy no size from its input, which a 0 in its shape would do. */
export function copiesNoInputSize(reshape: Node): boolean {
  return reshape.number('allowzero', 0) === 1 || reshape.inputs[1]?.constant?.numbers().includes(0) === false;
}

/** Returns the output of an existing Reshape of this tensor to [-1, `featureCount`], a matrix with a row for each token. */
export function findReshapeToRows(value: Value, featureCount: number | undefined): Value | undefined {
  const isReshapeToRows = ({ typeUnlessExcluded, inputs }: Node): boolean =>
    typeUnlessExcluded === 'Reshape' && String(inputs[1]?.constant?.numbers()) === `-1,${featureCount}`;
  return [...value.consumers].find(isReshapeToRows)?.output;
}
