import { expect, test } from 'vitest';
import { asFloats, castValues } from '../../src/ir/graph/tensor.js';

const everyFiniteFp16 = Uint16Array.from({ length: 0x7c00 }, (_, bits) => bits);
const exact = asFloats({ type: 'float16', data: everyFiniteFp16 });

test('every finite float16 comes back as it was, with either sign', () => {
  expect(castValues('float16', exact)).toEqual(everyFiniteFp16);
  const negative = exact.slice(1).map((x) => -x);
  expect(castValues('float16', negative)).toEqual(everyFiniteFp16.slice(1).map((bits) => bits | 0x8000));
});

test('a value between two float16s takes the nearer, and a tie the even one', () => {
  const between = (fraction) => exact.slice(0, -1).map((x, index) => x + fraction * (exact[index + 1] - x));
  expect(castValues('float16', between(0.49))).toEqual(everyFiniteFp16.slice(0, -1));
  expect(castValues('float16', between(0.51))).toEqual(everyFiniteFp16.slice(1));
  expect(castValues('float16', between(0.5))).toEqual(everyFiniteFp16.slice(0, -1).map((bits) => bits + (bits % 2)));
});

test('what is too large becomes an infinity, and NaN stays NaN', () => {
  const fp16Bits = castValues('float16', [65519, 65520, -1e30, Infinity, Number.NaN]);
  expect([...asFloats({ type: 'float16', data: fp16Bits })]).toEqual([
    65504,
    Infinity,
    -Infinity,
    Infinity,
    Number.NaN,
  ]);
});
