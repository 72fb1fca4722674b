import { expect, test } from 'vitest';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { model } from '../support/build.js';
import { graphOf } from '../support/run.js';

const source = model((net, x) => net.conv(net.block(x)));

test.each([
  ['rewiring', (graph) => graph.node('Conv_2').setInput(0, graph.value('x'))],
  ['setting an attribute', (graph) => graph.node('Conv').setAttributes({ group: 2 })],
  ['dropping an attribute', (graph) => graph.node('Conv').removeAttribute('pads')],
  ['a new constant under an old name', (graph) => graph.value('constant').setConstant(Tensor.from('float32', [1]))],
])('%s raises the revision, in a clone too', (_, edit) => {
  const graph = graphOf(source).clone();
  const { revision } = graph;
  edit(graph);
  expect(graph.revision).toBeGreaterThan(revision);
});

test('a missing name is an error, and makes no value', () => {
  const graph = graphOf(source);
  expect(() => graph.value('absent')).toThrow('Missing value "absent"');
  expect(graph.find('absent')).toBeUndefined();
});
