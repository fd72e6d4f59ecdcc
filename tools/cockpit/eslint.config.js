import js from "@eslint/js";

const asHtml = ["innerHTML", "outerHTML", "insertAdjacentHTML"].map(property => ({ property, message: "Names stay text." }));

export default [
    js.configs.recommended,
    // tsc knows the names that are defined.
    { rules: { "no-undef": "off", eqeqeq: "error", "no-eval": "error", "prefer-const": "error", "no-restricted-properties": ["error", ...asHtml] } },
];
