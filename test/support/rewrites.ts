/** Shorthands for testing one rewrite on a small model. `make` builds the model, as for `model` in build.ts. */

import { model } from './build.js';
import { expectUntouched, nodesOf, rewritten, typesOf } from './run.js';

/** Applies the rewrite, checks it numerically, and returns the operator types that remain. */
export const after = async (rewrite, make, options, sampling) =>
  typesOf(await rewritten(model(make, options), rewrite, sampling));

/**
 * Does what `after` does on a model whose axes are all dynamic but the channels. The numerical check uses other sizes than the
 * rewrite saw. `least` is the smallest height and width.
 */
export function atAnySize(rewrite, make, { channels = 16, least = 3, ...options } = {}) {
  let step = 0;
  const open = (_random, axis) => (axis ? least : 1) + (step++ % 5);
  return after(rewrite, make, { shape: ['n', channels, 'h', 'w'], ...options }, { open });
}

/** Asserts that the rewrite leaves the model unchanged. */
export const untouched = (rewrite, make, options) => expectUntouched(model(make, options), rewrite);

/** Applies the rewrite, and returns the shape of each Conv's weights. */
export const weightShapes = async (rewrite, make, options) =>
  nodesOf(await rewritten(model(make, options), rewrite), 'Conv').map(({ inputs }) => inputs[1].constant.dims);
