import { model } from './build.js';
import { expectUntouched, nodesOf, rewritten, typesOf } from './run.js';

export const after = async (rewrite, make, options) => typesOf(await rewritten(model(make, options), rewrite));
export const untouched = (rewrite, make, options) => expectUntouched(model(make, options), rewrite);
export const weightShapes = async (rewrite, make, options) =>
  nodesOf(await rewritten(model(make, options), rewrite), 'Conv').map(({ inputs }) => inputs[1].constant.dims);
