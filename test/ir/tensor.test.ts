import { expect, test } from 'vitest';
import { asFloats, castValues } from '../../src/ir/graph/tensor.js';

const everyHalf = Uint16Array.from({ length: 0x7c00 }, (_, bits) => bits);
const exact = asFloats({ type: 'float16', data: everyHalf });

test('every finite float16 comes back as it was, with either sign', () => {
  expect(castValues('float16', exact)).toEqual(everyHalf);
  const negative = exact.slice(1).map((x) => -x);
  expect(castValues('float16', negative)).toEqual(everyHalf.slice(1).map((bits) => bits | 0x8000));
});

test('a value between two float16s takes the nearer, and a tie the even one', () => {
  const between = (share) => exact.slice(0, -1).map((x, at) => x + share * (exact[at + 1] - x));
  expect(castValues('float16', between(0.49))).toEqual(everyHalf.slice(0, -1));
  expect(castValues('float16', between(0.51))).toEqual(everyHalf.slice(1));
  expect(castValues('float16', between(0.5))).toEqual(everyHalf.slice(0, -1).map((bits) => bits + (bits % 2)));
});

test('what is too large becomes an infinity, and NaN stays NaN', () => {
  const halves = castValues('float16', [65519, 65520, -1e30, Infinity, Number.NaN]);
  expect([...asFloats({ type: 'float16', data: halves })]).toEqual([65504, Infinity, -Infinity, Infinity, Number.NaN]);
});
