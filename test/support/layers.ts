/** Builds stacks of named dense layers, and reads the schemes that a written model gave them. */

import { inspect } from '../../src/index.js';
import { model } from './build.js';

/** Adds a MatMul with this name, and a bias. */
export function addDense(net, x, name, from = 128, to = 128) {
  const product = net.op('MatMul', [x, net.noise([from, to])]);
  product.producer.name = name;
  return net.op('Add', [product, net.noise([to])]);
}

/** Creates residual blocks of one MatMul each, named layer0, layer1 and so on. */
export function residualStack(count, { shape = ['batch', 32, 128], ...options } = {}) {
  const make = (net, x) => {
    let y = x;
    for (let index = 0; index < count; index++)
      y = net.op('Add', [y, net.op('Tanh', addDense(net, y, `layer${index}`))]);
    return y;
  };
  return model(make, { shape, opset: 17, ...options });
}

/** Returns each layer's scheme, by name. */
export const toSchemes = (layers) => Object.fromEntries(layers.map(({ name, scheme }) => [name, scheme]));

/** Returns each layer's scheme as `inspect` reads it from a written model. */
export const inspectSchemes = async (written) => toSchemes((await inspect(written)).layers);

/** Turns a map from globs to schemes into the `layers` option. */
export const toRules = (schemes) => Object.entries(schemes).map(([glob, scheme]) => `${glob}=${scheme}`);
