// A spherical particle in a cube.
SetFactory("OpenCASCADE");
Box(1) = {-0.5, -0.5, -0.5, 1, 1, 1};
Sphere(2) = {0, 0, 0, 0.25};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

inner() = Surface In BoundingBox{-0.3, -0.3, -0.3, 0.3, 0.3, 0.3};
outer() = Surface{:};
outer() -= inner();
Physical Volume("mixture") = {3};
Physical Surface("particle") = {inner()};
Physical Surface("container") = {outer()};
Mesh.MeshSizeMax = 0.04;
