import { model } from './build.js';
import { expectUntouched, nodesOf, rewritten, typesOf } from './run.js';

export const after = async (rewrite, make, options, sampling) =>
  typesOf(await rewritten(model(make, options), rewrite, sampling));

/** With every size open but the channels. The numbers are checked at other sizes than the rewrite saw. */
export function atAnySize(rewrite, make, { channels = 16, least = 3, ...options } = {}) {
  let step = 0;
  const open = (_random, axis) => (axis ? least : 1) + (step++ % 5);
  return after(rewrite, make, { shape: ['n', channels, 'h', 'w'], ...options }, { open });
}

export const untouched = (rewrite, make, options) => expectUntouched(model(make, options), rewrite);
export const weightShapes = async (rewrite, make, options) =>
  nodesOf(await rewritten(model(make, options), rewrite), 'Conv').map(({ inputs }) => inputs[1].constant.dims);
